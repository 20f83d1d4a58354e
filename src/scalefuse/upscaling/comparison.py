"""Score the methods' series against a reference, or against the arithmetic mean."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from scalefuse.arrays import Floats
from scalefuse.errors import InputError
from scalefuse.geometry.units import as_timedelta, floor_times, parse_duration
from scalefuse.readers import SourceOptions, read_table
from scalefuse.readers.base.files import blaming
from scalefuse.readers.tables.table_roles import find_roles, row_times
from scalefuse.readers.tables.table_source import value_column
from scalefuse.readers.text.names import find_name
from scalefuse.upscaling.api import upscale
from scalefuse.upscaling.methods import NUMBERS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Comparison:
    """The result of `compare_methods`.

    Parameters
    ----------
    series : pandas.DataFrame
        As from `upscale`, with a `method` column, and `reference` if there is one.
    scores : pandas.DataFrame
        A row for each method: the count of `times`; `bias`, `mae`, `rmse`, `ubrmse` and `mean_sd`
        in the readings' units; the correlation `r`; and with a reference the `coverage`, which is
        the share of its values within the 95 % limits.

    Examples
    --------
    >>> from scalefuse.upscaling import compare_methods
    >>> import pandas as pd
    >>> sites = pd.DataFrame({"x": [10, 90, 10, 90], "y": [10, 10, 90, 90]})
    >>> table = pd.DataFrame({"time": pd.date_range("2024", periods=2)}).merge(sites, "cross")
    >>> table["sm"] = [0.20, 0.22, 0.24, 0.26, 0.30, 0.33, 0.33, 0.36]
    >>> found = compare_methods(table, value="sm", bounds=(0, 0, 100, 100), method=["mean", "lse"])
    >>> len(found.series), list(found.scores.method)
    (4, ['mean', 'lse'])
    """

    series: pd.DataFrame
    """As from `upscale`, with a `method` column, and `reference` if there is one."""
    scores: pd.DataFrame
    """A row for each method. `coverage` is the share of errors within the 95 % limits."""

    def plot(self) -> "Figure":
        """Plot the methods' series and their scores.

        Returns
        -------
        matplotlib.figure.Figure
            In the readings' units. Save it with `savefig`.

        Examples
        --------
        >>> from scalefuse.upscaling import compare_methods
        >>> import pandas as pd
        >>> sites = pd.DataFrame({"x": [10, 90, 10, 90], "y": [10, 10, 90, 90]})
        >>> table = pd.DataFrame({"time": pd.date_range("2024", periods=2)}).merge(sites, "cross")
        >>> table["sm"] = [0.20, 0.22, 0.24, 0.26, 0.30, 0.33, 0.33, 0.36]
        >>> options = {"value": "sm", "bounds": (0, 0, 100, 100), "method": ["mean", "lse"]}
        >>> compare_methods(table, **options).plot()
        <StyledFigure ...>
        """
        from scalefuse.upscaling.plots import plot_comparison

        return plot_comparison(self.series, self.scores)


def compare_methods(
    data: Any, *, reference: Any = None, reference_value: str | None = None, **options: Any
) -> Comparison:
    """Run several methods, and score them on the times that all of them serve.

    Parameters
    ----------
    data : path, pandas.DataFrame or xarray object
        The readings, as for `upscale`.
    reference : path, pandas.DataFrame or xarray object, optional
        The true times and values, with a `footprint` column if there are several footprints.
        Without it the yardstick is the method "mean".
    reference_value : str, optional
        Its column or variable, if there are several.
    **options
        `value`, `bounds` and the others of `upscale`. `method` is "all" by default.

    Returns
    -------
    Comparison
        The `series`, and a row of `scores` for each method, in the readings' units.

    Examples
    --------
    >>> from scalefuse.upscaling import compare_methods
    >>> import pandas as pd
    >>> sites = pd.DataFrame({"x": [10, 90, 10, 90], "y": [10, 10, 90, 90]})
    >>> table = pd.DataFrame({"time": pd.date_range("2024", periods=2)}).merge(sites, "cross")
    >>> table["sm"] = [0.20, 0.22, 0.24, 0.26, 0.30, 0.33, 0.33, 0.36]
    >>> truth = pd.DataFrame({"time": table.time.unique(), "sm": [0.22, 0.32]})
    >>> options = {"value": "sm", "bounds": (0, 0, 100, 100), "method": ["mean", "lse"]}
    >>> compare_methods(table, reference=truth, **options).scores.bias.round(2).tolist()
    [0.01, 0.01]
    """
    known = None if reference is None else _read_reference(reference, reference_value, options)
    options.setdefault("method", "all")
    series = upscale(data, **options)
    if "method" not in series or (known is None and "mean" not in set(series.method)):
        raise InputError("compare at least two methods; without a reference, mean must be one.")
    methods = series.method.unique()
    numbers = series[list(NUMBERS)].to_numpy().reshape(len(methods), -1, len(NUMBERS))
    estimates = numbers[..., 0]
    if known is None:
        truth = estimates[list(methods).index("mean")]
    else:
        truth = _matched(known, series.iloc[: estimates.shape[1]], options.get("step"))
        series["reference"] = np.tile(truth, len(methods))
    served = np.isfinite(estimates).any(axis=1)
    common = np.isfinite(truth) & np.isfinite(estimates[served]).all(axis=0)
    if not common.any():
        raise InputError(
            "the reference has no value at a time that every method serves. "
            "Check its times, or give a step that puts both on the same times."
        )
    rows = [
        _scores(own[common], truth[common]) if is_served else {"times": 0}
        for own, is_served in zip(numbers, served, strict=True)
    ]
    scores = pd.DataFrame(rows)
    scores.insert(0, "method", methods)
    scores["reason"] = np.where(served, "", series.reason.to_numpy()[:: estimates.shape[1]])
    return Comparison(series, scores if known is not None else scores.drop(columns="coverage"))


def _scores(numbers: Floats, truth: Floats) -> dict[str, float]:
    estimate, sd, lower, upper = numbers.T
    error, has_sd = pd.Series(estimate - truth), np.isfinite(sd)
    varies = np.ptp(estimate) > 0 and np.ptp(truth) > 0
    return {
        "times": len(error),
        "bias": error.mean(),
        "mae": error.abs().mean(),
        "rmse": np.sqrt((error**2).mean()),
        "ubrmse": error.std(ddof=0),
        "r": np.corrcoef(estimate, truth)[0, 1] if varies else np.nan,
        "mean_sd": pd.Series(sd).mean(),
        "coverage": pd.Series((lower <= truth) & (truth <= upper))[has_sd].mean(),
    }


def _read_reference(path: Any, value: str | None, options: dict[str, Any]) -> pd.DataFrame:
    if hasattr(path, "to_dataframe"):
        path = (
            path.to_dataframe(value or path.name or "value")
            if hasattr(path, "name")
            else path.to_dataframe()
        )
    shared = SourceOptions.model_construct(**options).habits()
    table = read_table(path, SourceOptions(path=path, site_column=False, **shared))
    with blaming(table.origin):
        likely = (name for name in (options.get("value"), "reference", "estimate") if name)
        value = value or next(filter(None, (find_name(name, table.names) for name in likely)), None)
        roles = find_roles(table, besides=value)
        try:
            column = value_column(table, roles, value)
        except InputError as error:
            raise InputError(
                str(error).replace("value (--value", "reference_value (--reference-value")
            ) from None
        times, _ = row_times(table, roles)
        known = pd.DataFrame({"value": table.stand_ins(column)})
        if times is not None:
            known["time"] = times
        if find_name("footprint", table.names):
            known["footprint"] = table.text("footprint")
    return known.dropna()


def _matched(known: pd.DataFrame, rows: pd.DataFrame, step: str | None) -> Floats:
    """The reference for each row: the mean of its values in that step, or nearest that time."""
    several = "footprint" in rows and rows.footprint.nunique() > 1
    keys = ["footprint"] * several + ["time"] * bool(rows.time.notna().any())
    if missing := [key for key in keys if key not in known]:
        raise InputError(f"the reference needs a column {missing[0]!r}. Add it.")
    if not keys:
        return np.full(len(rows), known.value.mean())
    if "time" in keys and step is not None:
        known = known.assign(
            time=floor_times(known.time.to_numpy(), as_timedelta(parse_duration(step)))
        )
    elif "time" in keys and len(times := pd.DatetimeIndex(rows.time.unique())) > 1:
        half = (times[1:] - times[:-1]).median() / 2
        nearest = times.get_indexer(known.time, method="nearest", tolerance=half)
        known = known.assign(time=times[nearest])[nearest >= 0]
    means = known.groupby(keys, as_index=False).value.mean()
    return rows[keys].merge(means, how="left", on=keys).value.to_numpy()
