"""Run the benchmarks one after another, each in a new process, on an otherwise idle machine."""

import argparse
import subprocess
import sys

from benchmarks import results

NAMES = (
    "startup", "kernels", "continent", "heaton", "orderings", "approximation", "calibration",
    "scaling", "reading", "networks", "downscaling", "intervals", "league", "scheduling",
    "conus", "release", "few_sites", "campaigns", "grid_cases", "grid_growth", "grid_peer",
    "rain", "effects", "drought", "mornings", "projection",
)  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of {NAMES}")
    parser.add_argument("--record", action="store_true", help="keep the manual's figures")
    given, failed = parser.parse_args(), []
    for name in given.names or NAMES:
        print(f"\n== {name}", flush=True)
        flags = ["--record"] if given.record and name in results.read() else []
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *flags]).returncode:
            failed.append(name)
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
