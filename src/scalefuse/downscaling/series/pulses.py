"""Rain as overlapping rectangular pulses with Poisson arrivals."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from scalefuse.arrays import Array, Floats, Ints
from scalefuse.downscaling.cellwise import Cell, each_cell, with_draws
from scalefuse.downscaling.limits import Limits
from scalefuse.errors import InputError, naming
from scalefuse.transfer import axes
from scalefuse.transfer.user_models import require_count


@dataclass(frozen=True)
class Pulses:
    """Arrivals per hour, and the means of the exponential intensities and durations (hours)."""

    rate: float
    intensity: float
    duration: float

    def __post_init__(self) -> None:
        if not (self.rate >= 0 and self.intensity >= 0 and self.duration > 0):
            raise InputError(f"{self} needs a positive duration, and nothing negative.")

    @classmethod
    def from_moments(cls, mean: float, variance: float, correlation: float, *, step: float) -> Self:
        """The process whose averages over `step` hours have these moments, at lag 1."""
        from scipy.optimize import brentq

        def excess(log_duration: float) -> float:
            return cls(1, 1, step * np.exp(log_duration)).correlation(step, 1) - correlation

        if not (mean > 0 and variance > 0 and excess(-20) < 0 < excess(12)):
            raise InputError(
                "pulses need a positive mean and variance and a lag-1 correlation between 0 and 1, "
                f"not {mean:.4g}, {variance:.4g} and {correlation:.4g}. Use a longer series or "
                "shorter steps, or give pulses=."
            )
        duration = step * float(np.exp(brentq(excess, -20, 12)))
        intensity = variance / mean * duration / cls(1, 1, duration).variance(step)
        return cls(mean / (intensity * duration), intensity, duration)

    @property
    def mean(self) -> float:
        return self.rate * self.intensity * self.duration

    def variance(self, step: float) -> float:
        a = step / self.duration
        return float(4 * self.mean * self.intensity * (a + np.expm1(-a)) / a**2)

    def correlation(self, step: float, lag: int) -> float:
        a = step / self.duration
        decay = np.expm1(-a) ** 2 * np.exp(-(abs(lag) - 1) * a) if lag else None
        return 1.0 if decay is None else float(decay / (2 * (a + np.expm1(-a))))

    def dry_probability(self, step: float) -> float:
        return float(np.exp(-self.rate * (step + self.duration)))

    def simulate(self, step: float, count: int, *, seed: int | np.random.Generator = 0) -> Floats:
        """Mean intensities over `count` steps, starting in the stationary state."""
        rng = np.random.default_rng(seed)
        arrivals = rng.uniform(0, count, rng.poisson(self.rate * step * count))
        # Durations have no memory, so pulses under way at the start may as well begin there.
        start = np.append(arrivals, np.zeros(rng.poisson(self.rate * self.duration)))
        end = np.minimum(start + rng.exponential(self.duration / step, len(start)), count)
        intensity = rng.exponential(self.intensity, len(start))
        first, last = start.astype(int), end.astype(int)

        def at(steps: Ints, amounts: Floats | None = None) -> Array:
            return np.bincount(steps, amounts, count + 1)[:count]

        whole = np.cumsum(at(first, intensity) - at(last, intensity))
        rain = whole - at(first, intensity * (start - first)) + at(last, intensity * (end - last))
        wet = np.cumsum(at(first) - at(last)) + at(last) > 0
        return np.where(wet, np.maximum(rain, 0), 0.0)


def pulse_downscale(
    coarse: xr.DataArray,
    parts: int,
    *,
    dim: str | None = None,
    pulses: Pulses | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> xr.Dataset:
    """Rain at `parts` steps to each coarse one, with the coarse statistics but not their values.

    Values are mean intensities, in and out. Each series gets its own `rate`, `intensity` and
    `duration`, from its mean, variance and lag-1 correlation, unless `pulses` gives them.
    """
    dim = axes.choose_dimension(coarse, dim)
    require_count("parts", parts)
    edges, steps = axes.edges_along(coarse, dim), {dim: coarse[dim].values}
    lengths = np.abs(np.diff(axes.as_numbers(edges, edges)))
    step, count = float(lengths[0]), len(lengths) * parts
    if not np.allclose(lengths, step):
        raise InputError(f"the steps along {dim!r} are uneven. Fill absent times with NaN.")

    def simulate(series: Floats, cell: Cell) -> tuple[Floats, float, float, float]:
        series = Limits(0).admit(series, lambda i: f"{Cell(steps, i)} in the series of {cell}")
        if pulses is None and not np.isfinite(series).any():
            return np.full(count, np.nan), np.nan, np.nan, np.nan
        process = pulses or _fit(series, step, cell)
        rain = process.simulate(step / parts, count, seed=cell.rng(seed))
        return rain, process.rate, process.intensity, process.duration

    fine = {dim: axes.labels_between(axes.subdivide(edges, parts))}
    scalars = ("rate", "intensity", "duration")
    return each_cell(simulate, with_draws(coarse, draws), fine, along=dim, scalars=scalars)


def _fit(series: Floats, step: float, cell: Cell) -> Pulses:
    mean, variance = float(np.nanmean(series)), float(np.nanvar(series))
    if mean == 0:
        return Pulses(0, 0, step)
    products = (series[1:] - mean) * (series[:-1] - mean)
    products = products[np.isfinite(products)]
    correlation = products.mean() / variance if len(products) and variance else np.nan
    with naming(f"the series of {cell}"):
        return Pulses.from_moments(mean, variance, correlation, step=step)
