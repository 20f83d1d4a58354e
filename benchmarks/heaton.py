"""Gap filling of land-surface temperature (Heaton et al. 2019), beside GPBoost if installed.

The data are in https://github.com/finnlindgren/heatoncomparison. The folder needs
`satellite.csv.gz` and `simulated.csv.gz`, with columns lon, lat, temp and split (train or test).
"""

import argparse
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
from scipy.stats import norm

import scalefuse as sf
from benchmarks import results
from benchmarks.measuring import (
    REFERENCE_DATA,
    command,
    likelihood_seconds,
    median_seconds,
    require,
)
from scalefuse.arrays import Floats
from scalefuse.cluster.connect import connect


def write_job(data: Path, folder: Path, *, anisotropic: bool) -> Path:
    """One exponential and a constant mean; all else is default. The coordinates are planar."""
    job = {
        "domain": {"crs": "local"},
        "sources": {"modis": {"path": str(data), "value": "temp", "where": {"split": "train"}}},
        "model": {"covariance": [{"anisotropy": "estimate"} if anisotropic else {}]},
        "targets": {"test": {"path": str(data), "where": {"split": "test"}, "as_seen_by": "modis"}},
    }
    (folder / "job.toml").write_text(tomli_w.dumps(job))
    return folder / "job.toml"


def scores(observed: Floats, mean: Floats, sd: Floats) -> dict[str, float]:
    z, error, half = (observed - mean) / sd, np.abs(observed - mean), 1.959964 * sd
    crps = sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    interval = 2 * half + 40 * np.maximum(error - half, 0)
    found = {
        "mae": error.mean(),
        "rmse": np.sqrt((error**2).mean()),
        "crps": crps.mean(),
        "interval": interval.mean(),
        "coverage": (error <= half).mean(),
    }
    print("  " + ", ".join(f"{name} {value:.3f}" for name, value in found.items()))
    return found


def time_gpboost(data: Path, workers: int) -> dict[str, Any]:
    """One likelihood; and the default fit with prediction. Reading the file is not counted."""
    import gpboost

    table = pd.read_csv(data)
    train, test = (table[table.split == split] for split in ("train", "test"))

    def model() -> "gpboost.GPModel":
        return gpboost.GPModel(
            gp_coords=train[["lon", "lat"]].to_numpy(),
            cov_function="exponential",
            gp_approx="vecchia",
            num_neighbors=30,
            num_parallel_threads=workers,
        )

    planned, centred = model(), (train.temp - train.temp.mean()).to_numpy()
    likelihood = median_seconds(
        lambda: planned.neg_log_likelihood(np.array([0.01, 16, 0.3]), centred)
    )
    began, fitted = time.perf_counter(), model()
    fitted.fit(train.temp.to_numpy(), X=np.ones((len(train), 1)))
    predicted = fitted.predict(
        gp_coords_pred=test[["lon", "lat"]].to_numpy(),
        X_pred=np.ones((len(test), 1)),
        predict_var=True,
    )
    whole = time.perf_counter() - began
    print(
        f"GPBoost {gpboost.__version__}: likelihood {likelihood:.2f} s, fit and prediction "
        f"{whole:.0f} s"
    )
    found = scores(test.temp.to_numpy(), predicted["mu"], np.sqrt(predicted["var"]))
    return found | {"version": gpboost.__version__, "likelihood": likelihood, "seconds": whole}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default=REFERENCE_DATA / "data/heaton")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--without-peer", action="store_true", help="GPBoost takes minutes")
    arguments, record = results.parse(parser, "heaton")
    if arguments.record and not find_spec("gpboost"):
        parser.error("--record needs GPBoost, so that each ratio comes from one run.")
    data, workers = arguments.data.resolve(), arguments.workers
    require(data, "the folder with the Heaton data")
    has_peer = find_spec("gpboost") and not arguments.without_peer
    peer = time_gpboost(data / "satellite.csv.gz", workers) if has_peer else None
    rows = {"gpboost": peer}
    for name, anisotropic in (("satellite", True), ("satellite", False), ("simulated", False)):
        with tempfile.TemporaryDirectory() as folder:
            job = write_job(data / f"{name}.csv.gz", Path(folder), anisotropic=anisotropic)
            out = Path(folder) / "out"
            _, whole = (
                command("run", job, "--out", out, "--fresh", "--workers", workers) for _ in range(2)
            )
            fitted, test = sf.load(out), pd.read_csv(out / "test.csv")
            with connect(workers=workers, small=True) as runner:
                alone, with_derivatives = likelihood_seconds(job, fitted, runner)
        row = f"{name}-{'anisotropic' if anisotropic else 'isotropic'}"
        print(f"{row}: the whole command {whole}")
        print(f"  likelihood {alone:.3f} s; with derivatives {with_derivatives:.3f} s")
        print(
            f"  converged: {fitted.converged}, in {fitted.iterations} steps; "
            f"{fitted.values['model']['covariance'][0]}"
        )
        found = scores(test.temp.to_numpy(), test.estimate.to_numpy(), test.sd.to_numpy())
        rows[row] = found | {"likelihood": alone, "seconds": whole.seconds}
        if peer and name == "satellite":
            gains = peer["likelihood"] / alone, peer["seconds"] / whole.seconds
            print(f"  against GPBoost: likelihood {gains[0]:.1f}x, whole {gains[1]:.1f}x")
            rows[row] |= {"likelihood_gain": gains[0], "gain": gains[1]}
    for row, figures in rows.items() if peer else ():
        record(row, **figures)


if __name__ == "__main__":
    main()
