import numpy as np
import pytest
import xarray as xr


@pytest.fixture
def fine():
    """A lognormal map of 12 by 18 cells of 10 m, north first."""
    values = np.random.default_rng(1).lognormal(size=(12, 18))
    return xr.DataArray(values, {"y": np.arange(115.0, 0, -10), "x": np.arange(5.0, 180, 10)})


@pytest.fixture
def no_compute():
    import dask

    def refuse(*_, **__):
        raise AssertionError("a lazy array was computed")

    return lambda: dask.config.set(scheduler=refuse)
