"""Validate and run an example job on a folder of data.

    python examples/run_job.py examples/delaware/job.toml DATA --out results

The job's paths are relative, so this writes a copy that points into DATA, as OUT.toml. A job that
you copy into DATA needs no script: `scalefuse run DATA/job.toml --out results`.
"""

import argparse
import logging
import tomllib
from pathlib import Path

import tomli_w

import scalefuse as sf


def job_for(job: Path, data: Path) -> str:
    keys = tomllib.loads(job.read_text())
    for section in (*keys["sources"].values(), *keys.get("covariates", {}).values()):
        for key in {"path", "sites"} & set(section):
            section[key] = str(data.absolute() / section[key])
    keys.setdefault("validation", {})["during_run"] = True
    return tomli_w.dumps(keys)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("job", type=Path)
    parser.add_argument("data", type=Path, help="the folder that the job's first lines describe")
    parser.add_argument("--out", type=Path, required=True)
    arguments = parser.parse_args()
    copy = Path(f"{arguments.out.absolute()}.toml")
    copy.parent.mkdir(parents=True, exist_ok=True)
    copy.write_text(job_for(arguments.job, arguments.data))
    logging.basicConfig(format="%(message)s")
    logging.getLogger("scalefuse").setLevel("INFO")
    try:
        print(sf.run(copy, out=arguments.out))
    except sf.InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
