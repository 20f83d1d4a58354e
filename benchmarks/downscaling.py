"""Time and peak memory of `scalefuse downscale` on simulated rasters of 100 million cells."""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

MEMORY_LIMIT = 2e9
CASES = {
    "nested": ("nested", []),
    "not-nested": ("offset", []),
    "bounded": ("nested", ["--min", "0", "--max", "1"]),
}


def simulate(folder: Path, side: int) -> None:
    """Two covariates at 30 m; coarse means over 25 cells, and over 23.7 with an offset."""
    import dask.array
    import numpy as np
    import xarray as xr

    from scalefuse.transfer import block_mean

    axis = (np.arange(side) + 0.5) * 30
    y, x = xr.broadcast(*(xr.DataArray(axis, {dim: axis}).chunk(1024) for dim in "yx"))
    noise = dask.array.random.default_rng(0).random((side, side), chunks=1024)
    relief = np.sin(y / 410 + np.cos(x / 930)) * np.cos(x / 270)
    fine = xr.Dataset({"relief": relief, "cover": np.sin(y / 2100) * np.sin(x / 1700) + noise})
    fine.astype("float32").to_zarr(folder / "fine.zarr", consolidated=False)
    fine = xr.open_zarr(folder / "fine.zarr", consolidated=False)
    truth = (0.4 + 0.3 * fine.relief + 0.1 * fine.cover + 0.1 * np.sin((x + y) / 5e3)).clip(0, 1)
    edges = np.arange(-100, side * 30 + 700, 711.0)
    for name, blocks in (("nested", 25), ("offset", {"x": edges, "y": edges})):
        block_mean(truth, blocks).estimate.rename("value").to_netcdf(folder / f"{name}.nc")


def worst_miss(coarse_path: Path, map_path: Path) -> float:
    import xarray as xr

    from scalefuse.transfer import block_mean

    coarse = xr.load_dataarray(coarse_path)
    again = block_mean(xr.open_zarr(map_path).estimate, coarse).compute()
    return float(abs(again.estimate - coarse).where(again.coverage > 0.1).max())


def measure(command: list[str]) -> tuple[float, int]:
    """Seconds, and the peak resident bytes of the process; its workers are threads."""
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(command)}")
    return time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=10_000)
    parser.add_argument("--case", choices=CASES, action="append")
    parser.add_argument("--workers", default="2")
    parser.add_argument("--folder", type=Path, help="keep the inputs here, and use them again")
    options = parser.parse_args()
    # A command inherits this process's peak memory, so heavy work here goes to another process.
    with tempfile.TemporaryDirectory() as scratch, ProcessPoolExecutor(1) as apart:
        folder = (options.folder or Path(scratch)) / str(options.side)
        if not (folder / "offset.nc").exists():
            apart.submit(simulate, folder, options.side).result()
        for case in options.case or CASES:
            coarse, out = folder / f"{CASES[case][0]}.nc", Path(scratch) / "map.zarr"
            command = [sys.executable, "-m", "scalefuse", "downscale", str(coarse), *CASES[case][1]]
            command += [f"--covariate={folder}/fine.zarr:{name}" for name in ("relief", "cover")]
            seconds, peak = measure([*command, f"--out={out}", f"--workers={options.workers}"])
            print(
                f"{case}: {options.side**2:,} simulated cells in {seconds:.0f} s; "
                f"peak {peak / 1e9:.2f} GB, {peak / MEMORY_LIMIT:.2f} of the limit; "
                f"coarse means kept to {apart.submit(worst_miss, coarse, out).result():.0e}",
                flush=True,
            )


if __name__ == "__main__":
    main()
