"""What to fuse and how: the sections of a job file, which are also the Python API's classes."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, InstanceOf, model_serializer, model_validator

from scalefuse.fusion.model import field_types as q
from scalefuse.fusion.model.components import Covariance, SourceError
from scalefuse.fusion.model.field_types import ESTIMATE
from scalefuse.fusion.model.transforms import TRANSFORMS, Transform, transform_named
from scalefuse.geometry.crs import LOCAL, LONLAT, is_geographic
from scalefuse.geometry.grid import Bounds, Grid
from scalefuse.geometry.units import NANOSECONDS_PER_DAY, as_timedelta, floor_times, parse_duration
from scalefuse.readers import CovariateOptions, SourceOptions
from scalefuse.readers.base.readings import Window
from scalefuse.settings import ONE_OR_MANY, Settings

if TYPE_CHECKING:
    TransformName = str
else:
    TransformName = Literal[("auto", *TRANSFORMS)]
Ordering = Literal[
    "auto", "time",
    "separate-maxmin", "separate-random", "separate-coordinate", "separate-middleout",
    "joint-maxmin", "joint-random", "joint-coordinate", "joint-middleout",
]  # fmt: skip


class Variable(Settings):
    """The quantity that every source measures.

    Examples
    --------
    >>> import scalefuse as sf
    >>> sf.Variable("soil_moisture", units="m3 m-3", transform="logit")
    Variable(name='soil_moisture', units='m3 m-3', transform='logit')
    """

    first_key = "name"

    name: str = Field(default="value", kw_only=False)
    """Labels the outputs."""
    units: str | None = None
    """Those of the outputs. An unbiased source in other units needs `to_units`."""
    transform: TransformName = "auto"
    """The scale on which the process is Gaussian. "auto" takes the one that predicts left-out
    stations best, or "identity" if the job fixes a number on that scale."""
    limits: q.Limits | None = None
    """The floor and ceiling, such as [0, inf] for rain; a reading at one is censored. By default
    as the name, the units and the values say; [-inf, inf] is none."""
    over_time: Literal["mean", "sum"] | None = None
    """"sum" for amounts such as rain: readings within a step add up, and a span holds its total.
    By default as the sources' names, units and CF attributes say."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        low, high = self.scale.latent_limits
        if low >= high:
            raise ValueError(
                f"limits {list(self.scale.limits)} hold no value that is {self.scale.domain_text}, "
                f"as the {self.transform} transform needs. Give them in the units of the values."
            )
        return self

    @model_serializer(mode="wrap")
    def _without_absent_keys(self, dump: Any) -> dict[str, Any]:
        """Results are fingerprinted by this, and those of a job without these keys stay current."""
        newer = ("limits", "over_time")
        return {key: item for key, item in dump(self).items() if item or key not in newer}

    @property
    def scale(self) -> Transform:
        """The transform itself, with the limits. Until a fit has chosen, it is the identity."""
        name = "identity" if self.transform == "auto" else self.transform
        return transform_named(name, self.limits)

    def on(self, transform: str) -> Self:
        return self.model_copy(update={"transform": transform})

    def as_found(self, limits: list[float | None] | None) -> Self:
        """With the limits that its observations suggest, unless it has its own."""
        if self.limits or not limits:
            return self
        return self.model_validate(self.model_dump() | {"limits": limits})


class Domain(Settings):
    """Where and when the data are read, and how distance is measured.

    Lengths are text with a unit, such as "9 km". So are durations, or they are timedeltas.

    Examples
    --------
    >>> import pandas as pd
    >>> import scalefuse as sf
    >>> sf.Domain(step=pd.Timedelta(hours=6), start="2024-06-01")
    Domain(step='6 h', start='2024-06-01')
    """

    crs: q.CrsText | None = None
    """A projected CRS, or "local" for plain metres. By default, chords of the sphere."""
    step: q.Duration | None = None
    """Times are floored to it, and repeats of one sensor in a step are averaged, or added up."""
    bounds: q.Edges | None = None
    """West, south, east, north, in `crs` (degrees on the sphere). By default, all data."""
    start: q.Moment | None = None
    """The first time to read, in UTC."""
    end: q.Moment | None = None
    """The last time to read; a date includes that whole day."""
    node_spacing: q.Length | None = None
    """By default a third of the smallest pixels, but at least an eighth of the largest."""
    min_coverage: Annotated[float, Field(gt=0, le=1)] = 0.5
    """The share of a footprint that must have covariates; it then stands for that part."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_period(self.start, self.end)
        return self

    @property
    def time_step(self) -> np.timedelta64 | None:
        return None if self.step is None else as_timedelta(parse_duration(self.step))


def check_period(start: str | None, end: str | None) -> None:
    if start and end and np.datetime64(start, "ns") > last_instant(end):
        raise ValueError(f"start ({start}) is after end ({end}). Swap them.")


def last_instant(end: str) -> np.datetime64:
    """A date as an end includes that whole day."""
    return np.datetime64(end, "ns") + np.timedelta64(
        0 if "T" in end else NANOSECONDS_PER_DAY - 1, "ns"
    )


def edges_in(crs: str, bounds: Bounds) -> Bounds:
    """With east past west. In degrees, east before west means across the date line."""
    west, south, east, north = bounds
    if east < west and not is_geographic(crs):
        raise ValueError(
            f"bounds {list(bounds)} have east before west. Give [west, south, east, north]."
        )
    if is_geographic(crs) and max(abs(south), abs(north)) > 90:
        raise ValueError(
            f"bounds {list(bounds)} are not degrees. Give [west, south, east, north] in degrees, "
            "or set domain.crs to their coordinate system."
        )
    return west, south, east + 360 * (east < west), north


class ErrorColumn(Settings):
    """Error variances that differ from row to row."""

    column: str
    """The column or variable that holds them, on the transformed scale."""


def _error_variance(value: Any) -> Any:
    if isinstance(value, dict):
        return ErrorColumn(**value)
    return value if isinstance(value, ErrorColumn) else q.check_variance(value)


class Source(SourceOptions):
    """One instrument or product: where its values are, and how they err.

    The rows of a table are points and the cells of a raster are pixels, unless `support` says
    otherwise. A parameter that is given as a number is held fixed, and "estimate" frees it. At
    least one source of a fit stays without a bias.

    Examples
    --------
    >>> import scalefuse as sf
    >>> stations, satellite = sf.example_data()
    >>> sf.Source(satellite, additive_bias="estimate")
    Source(path=<DataArray 6 x 5 x 5>, additive_bias='estimate')
    >>> sf.Source("probes.csv", value="vwc", units="percent")
    Source(path='probes.csv', value='vwc', units='percent')
    """

    error_variance: Annotated[q.Fixed | ErrorColumn, BeforeValidator(_error_variance)] = ESTIMATE
    """On the transformed scale; or `{ column = "..." }` for one per observation."""
    site_variance: q.Variance | None = None
    """Of a lasting offset per sensor or pixel. By default estimated where sites repeat, else 0."""
    additive_bias: q.Number = 0.0
    """Added to the transformed process."""
    multiplicative_bias: q.RelativeChange = 0.0
    """The source sees the transformed process times one plus this."""
    pattern_bias: q.RelativeChange | None = None
    """It sees the lasting pattern times one plus this as well. By default estimated where
    `multiplicative_bias` is and the fit chooses the pattern, else 0."""
    errors: Annotated[list[SourceError] | None, ONE_OR_MANY] = None
    """Components of its error. By default `model.structure` decides; `[]` is none."""


class Covariate(CovariateOptions):
    """A raster on any grid, static or dated, that the terms of a model can name.

    Examples
    --------
    >>> import scalefuse as sf
    >>> sf.Covariate("rain.nc", value="precip", antecedent="3 d")
    Covariate(path='rain.nc', value='precip', antecedent='3 d')
    """


def _neighbors(value: Any) -> Any:
    if value == "all" or (type(value) is int and value >= 1):
        return value
    raise ValueError(f'{value!r} is not allowed. Give a positive whole number, or "all".')


def _ordering(value: Any) -> Any:
    name = str(value).lower().replace("_", "-").replace(" ", "-")
    return f"separate-{name}" if name in ("maxmin", "random", "coordinate", "middleout") else name


class Model(Settings):
    """The Gaussian process, and how closely it is approximated.

    A term is arithmetic on covariates, table columns, coordinates, `time` and `day_of_year`, such
    as "log(clay)". So "clay + sand" is one term and ["clay", "sand"] are two. The fit learns how
    each acts; beside `coefficients` or a listed `covariance`, each is a straight line. One term or
    one covariance needs no list.

    Examples
    --------
    >>> import scalefuse as sf
    >>> sf.Model(mean="elevation", covariance=sf.Covariance("matern"))
    Model(mean=['elevation'], covariance=[Covariance(kind='matern')])
    """

    mean: Annotated[list[q.TermText], ONE_OR_MANY] = Field(default_factory=list)
    """Terms of the mean, beside the intercept."""
    coefficients: q.Numbers = ESTIMATE
    """Of the mean, intercept first."""
    mixing: Annotated[list[q.TermText], ONE_OR_MANY] = Field(default_factory=list)
    """Terms of the mixing weights; without any, the components are summed."""
    structure: Literal["auto", "simple"] | None = None
    """With "auto", the fit chooses whatever components are not listed. So it does by default,
    but beside a listed `covariance` not for a source that gives its `error_variance`, nor if all
    variances are fixed. "simple" adds none, so the process may be one exponential."""
    covariance: Annotated[list[Covariance], Field(min_length=1), ONE_OR_MANY] = Field(
        default_factory=lambda: [Covariance()]
    )
    """The components of the process."""
    neighbors: Annotated[int | Literal["all"], BeforeValidator(_neighbors)] = 30
    """Earlier observations that each one is conditioned on; "all" is the exact model."""
    prediction_neighbors: Annotated[int, Field(ge=16, le=4096)] | None = None
    """Observations behind each tile of predictions; by default 8 times `neighbors`, or more."""
    ordering: Annotated[Ordering, BeforeValidator(_ordering)] = "auto"
    """Separate ones put points first. "auto" is time, separate-maxmin or separate-random."""
    neighbor_distance: Literal["space-time", "space"] = "space-time"
    """Choose neighbours in space and time, each scaled by its range; or by space alone."""
    optimizer: Literal["scoring", "annealing"] = "scoring"
    """Fisher scoring; or simulated annealing before it, which takes far longer."""
    max_iterations: Annotated[int, Field(ge=1)] = 200
    """A fit that needs more is reported as not converged."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.mixing and len(self.covariance) < 2:
            raise ValueError(
                "mixing needs two or more [[model.covariance]]. Add one, or remove mixing."
            )
        if all(component.slope_of for component in self.covariance):
            raise ValueError("every component has slope_of. Add one for the process itself.")
        if self.mixing and any(c.slope_of for c in self.covariance):
            raise ValueError("a component with slope_of cannot be mixed. Remove that, or mixing.")
        if not self.mixing and any(c.mixing_coefficients for c in self.covariance):
            raise ValueError(
                "mixing_coefficients need terms in model.mixing. Add those, or remove these."
            )
        return self


class Setup(Settings):
    """All that a fit needs."""

    variable: Variable = Field(default_factory=Variable)
    domain: Domain = Field(default_factory=Domain)
    sources: Annotated[dict[str, Source], Field(min_length=1)]
    covariates: dict[str, Covariate] = Field(default_factory=dict)
    model: Model = Field(default_factory=Model)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if all(s.additive_bias or s.multiplicative_bias for s in self.sources.values()):
            raise ValueError(
                f"every source ({', '.join(self.sources)}) has a bias, so none fixes the level and "
                "scale. Remove additive_bias and multiplicative_bias from the one you trust most."
            )
        if self.variable.over_time == "sum" and self.domain.step is None:
            raise ValueError(
                'variable.over_time = "sum" gives amounts for each time step. Set domain.step, '
                'such as "1 d".'
            )
        self.window()
        return self

    def chooses_errors_of(self, source: Source) -> bool:
        """Beside listed components, that is so if the job says nothing of the source's errors."""
        if source.errors is not None or self.model.structure == "simple":
            return False
        if self.model.structure == "auto" or self.chooses_process:
            return True
        is_open = any(component.variance == ESTIMATE for component in self.model.covariance)
        return is_open and "error_variance" not in source.model_fields_set

    def doubts(self, source: Source) -> bool:
        """Whether readings that the others contradict lose their weight."""
        is_open = source.error_variance == ESTIMATE and self.chooses_errors_of(source)
        return is_open and source.drop_wild is not False

    @property
    def chooses_transform(self) -> bool:
        sources = self.sources.values()
        components = [*self.model.covariance, *(e for s in sources for e in s.errors or ())]
        numbers: list[Any] = [
            self.model.coefficients,
            *(component.variance for component in components),
        ]
        for s in sources:
            numbers += [s.error_variance, s.site_variance, s.additive_bias, s.multiplicative_bias]
        is_fixed = any(number and number != ESTIMATE for number in numbers)
        return self.variable.transform == "auto" and not is_fixed

    @property
    def chooses_structure(self) -> bool:
        return self.chooses_process or any(map(self.chooses_errors_of, self.sources.values()))

    @property
    def chooses_process(self) -> bool:
        return self.model.structure != "simple" and "covariance" not in self.model.model_fields_set

    @property
    def learns_effects(self) -> bool:
        """Whether the fit decides how the terms act, and what each source's bias follows."""
        return self.chooses_process and self.model.coefficients == ESTIMATE

    @property
    def crs(self) -> str:
        """Where distance is measured; a geographic one stands for the sphere."""
        if self.domain.crs is not None:
            return LONLAT if is_geographic(self.domain.crs) else self.domain.crs
        return LOCAL if any(source.crs == LOCAL for source in self.sources.values()) else LONLAT

    @property
    def default_crs(self) -> str | None:
        """Of x and y in files that do not say: the domain's, if that is a plane."""
        return None if is_geographic(self.crs) else self.crs

    def input_paths(self) -> list[Any]:
        """Every file, folder and pattern that is read."""
        sections = (*self.sources.values(), *self.covariates.values())
        return [path for section in sections for path in section.input_paths()]

    def window(self) -> Window:
        """What to read: the bounds, and the period widened to whole steps."""
        domain, step = self.domain, self.domain.time_step
        start = end = None
        if domain.start:
            start = floor_times(np.array([domain.start], "datetime64[ns]"), step)[0]
        if domain.end:
            end = floor_times(np.array([last_instant(domain.end)]), step)[0]
            end += step - np.timedelta64(1, "ns") if step else np.timedelta64(0, "ns")
        return Window(domain.bounds and edges_in(self.crs, domain.bounds), self.crs, start, end)


class SavedSetup(Setup):
    """Of a loaded model. Its sources have no files, so it remembers their grids."""

    grids: dict[str, InstanceOf[Grid]] = Field(default_factory=dict, repr=False, exclude=True)
