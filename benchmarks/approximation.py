"""How far the defaults are from dense algebra, over simulated networks of many designs."""

import argparse
import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

import scalefuse as sf
from benchmarks import results

DESIGNS = (
    "even", "co-located", "clustered", "seasonal", "hourly and daily", "staggered", "campaigns",
    "track",
)  # fmt: skip
_OBSERVATIONS, _TARGETS, _SIDE = 3000, 300, 1e5
_MINUTES_PER_DAY = 1440


@dataclass(frozen=True)
class Points:
    places: np.ndarray
    days: np.ndarray

    def table(self) -> pd.DataFrame:
        minutes = pd.to_timedelta(np.rint(self.days * _MINUTES_PER_DAY), "min")
        x, y = self.places.T
        return pd.DataFrame({"time": pd.Timestamp("2020") + minutes, "x": x, "y": y})


@dataclass(frozen=True)
class Component:
    variance: float
    range: float
    time_range: float
    smoothness: float

    def between(self, one: Points, other: Points) -> np.ndarray:
        lag = (one.days[:, None] - other.days) / self.time_range
        distance = np.hypot(cdist(one.places, other.places) / self.range, lag)
        return self.variance * np.exp(-distance) * (1 + distance * (self.smoothness == 1.5))

    def section(self) -> sf.Covariance:
        ranges = {"range": f"{self.range} m", "time_range": f"{self.time_range} d"}
        shape = {"kind": "matern", "smoothness": self.smoothness}
        return sf.Covariance(variance=self.variance, **ranges, **shape)


def log_uniform(random: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** random.random())


def network(design: str, random: np.random.Generator) -> tuple[Points, np.ndarray]:
    """The observations, and the site of each."""
    sites = int(log_uniform(random, 5, 400))
    times, places = _OBSERVATIONS // sites, random.uniform(0, _SIDE, (sites, 2))
    site, day = np.indices((sites, times)).reshape(2, -1)
    if design == "track":
        along = np.arange(len(site)) / len(site)
        path = np.column_stack([along * 37 % 1, (1 + np.sin(along * 189)) / 2]) * _SIDE
        minutes = np.rint(along * 20 * _MINUTES_PER_DAY)
        return Points(path, minutes / _MINUTES_PER_DAY), np.arange(len(site))
    if design == "co-located":
        places = places[np.arange(sites) // random.choice([3, 10])]
    if design == "clustered":
        places[sites // 3 :] = random.normal(places[0], 500, (sites - sites // 3, 2))
    days = {
        "seasonal": day + day // (times // 3) * (times // 2),
        "hourly and daily": np.where(site <= sites // 4, day / 24 + times // 3, day),
        "staggered": day + random.integers(0, 2 * times, sites)[site],
        "campaigns": np.sort(random.choice(15 * times, times, replace=False))[day],
    }
    return Points(places[site], days.get(design, day) * 1.0), site


def targets_among(data: Points, random: np.random.Generator) -> Points:
    """A third lie beside observations, half of them at the same time. Some are forecasts."""
    places = random.uniform(0, _SIDE, (_TARGETS, 2))
    days = np.rint(random.uniform(0, data.days.max() + 3, _TARGETS))
    beside = random.integers(len(data.days), size=_TARGETS // 3)
    places[: len(beside)] = random.normal(data.places[beside], 300)
    days[: len(beside) // 2] = data.days[beside[: len(beside) // 2]]
    return Points(places, days)


def random_component(random: np.random.Generator) -> Component:
    sizes = (log_uniform(random, *limits) for limits in ((0.2, 1), (1e3, 2e5), (1, 500)))
    return Component(*sizes, smoothness=float(random.choice([0.5, 0.5, 1.5])))


@dataclass(frozen=True)
class Case:
    """Simulated observations, and the exact model's answers."""

    source: sf.Source
    components: list[Component]
    targets: sf.Target
    log_likelihood: float
    """Per observation."""
    mean: np.ndarray
    sd: np.ndarray
    truth: np.ndarray


def simulate(seed: int) -> Case:
    random, design = np.random.default_rng(seed), DESIGNS[seed % len(DESIGNS)]
    data, site = network(design, random)
    targets = targets_among(data, random)
    components = [random_component(random) for _ in range(random.choice([1, 1, 2]))]
    error = log_uniform(random, 0.002, 0.5)
    offset = log_uniform(random, 0.02, 0.5) * (random.random() < 0.5 and design != "track")
    noise = error * np.eye(len(site)) + offset * (site[:, None] == site)
    factor = np.linalg.cholesky(sum(c.between(data, data) for c in components) + noise)
    white = random.normal(size=len(site))
    cross = sum(c.between(data, targets) for c in components)
    weights = solve_triangular(factor, cross, lower=True)
    sd = np.sqrt(sum(c.variance for c in components) - (weights**2).sum(axis=0))
    table = data.table().assign(site=site, value=factor @ white)
    return Case(
        sf.Source(path=table, error_variance=error, site_variance=offset),
        components,
        sf.Target(path=targets.table()),
        -np.mean(white**2 + np.log(2 * np.pi * factor.diagonal() ** 2)) / 2,
        white @ weights,
        sd,
        random.normal(white @ weights, sd),
    )


def with_true_parameters(case: Case, neighbors: int) -> dict[str, float]:
    covariance = [component.section() for component in case.components]
    model = sf.Model(covariance=covariance, coefficients=[0], neighbors=neighbors)
    fitted = sf.fit({"network": case.source}, domain=sf.Domain(crs="local"), model=model)
    found = fitted.predict(case.targets).compute()
    in_likelihood = fitted.log_likelihood / fitted.observations - case.log_likelihood
    return {
        "log-likelihood per observation": abs(in_likelihood),
        "mean, in exact sds (rms)": rms((found.estimate.values - case.mean) / case.sd),
        "sd, in % (rms)": 100 * rms(found.sd.values / case.sd - 1),
    }


def with_estimates(case: Case, neighbors: int) -> dict[str, float]:
    covariance = [sf.Covariance(kind="matern", smoothness=c.smoothness) for c in case.components]
    return _scores("estimated", case, sf.Model(covariance=covariance, neighbors=neighbors))


def on_defaults(case: Case) -> dict[str, float]:
    return _scores("defaults", case, sf.Model())


def _scores(name: str, case: Case, model: sf.Model) -> dict[str, float]:
    fitted = sf.fit({"network": case.source.path}, domain=sf.Domain(crs="local"), model=model)
    found = fitted.predict(case.targets).compute()
    error = found.estimate.values - case.truth
    outside = np.mean(abs(error) > 1.96 * found.sd.values)
    return {
        f"{name}: truth outside the 95 % interval, %": 100 * outside,
        f"{name}: RMSE over the exact model's": rms(error) / rms(case.mean - case.truth),
        f"{name}: not converged": float(not fitted.converged),
    }


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=160)
    parser.add_argument("--neighbors", type=int, default=30)
    given, record = results.parse(parser, "approximation")
    logging.disable(logging.WARNING)
    errors = pd.DataFrame(
        with_true_parameters(case, given.neighbors)
        | with_estimates(case, given.neighbors)
        | on_defaults(case)
        for case in map(simulate, range(given.networks))
    )
    print(f"Errors over {given.networks} simulated networks, by quantile")
    print(errors.quantile([0.5, 0.9, 1]).T.to_string(float_format="{:.3g}".format))
    for name, values in errors.items():
        record(name, median=values.median(), most=values.quantile(0.9), worst=values.max())


if __name__ == "__main__":
    main()
