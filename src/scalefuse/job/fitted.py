"""The fitted model that users hold: the engine's, with its plots and its report."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from scalefuse.cluster.connect import connect
from scalefuse.errors import InputError, listing, unknown_name
from scalefuse.fusion.model.dependencies import needed_columns
from scalefuse.fusion.result import fitted as engine
from scalefuse.job.steps.kept_warnings import hearing_warnings
from scalefuse.location import Location
from scalefuse.store.folder import scratch_path
from scalefuse.validation.diagnostics import report_tables
from scalefuse.validation.results import ValidationResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class FittedModel(engine.FittedModel):
    """The parameters, how well they are known, and the observations to predict from.

    `fit`, `load` and `run` make one. It prints as a table of its parameters, with its warnings.

    Attributes
    ----------
    values : dict
        The parameters under "sources" and "model", written as a job would give them. Variances,
        biases and coefficients are on the transformed scale; ranges carry their units.
    standard_errors : dict
        Keyed like `values`, for what was estimated; None on a bound or where not identified.
    warnings : list of str
        What to know before relying on the fit.
    source_checks : list
        What each other source adds at held-out stations, if the structure was chosen.
    log_likelihood, aic : float
        Of the transformed values, without the transform's Jacobian.
    approximation_error : float or None
        By about how much the log-likelihood per observation falls short of the exact model's.
    observations, estimated_parameters, iterations : int
        How many of each the fit had.
    converged : bool
        Whether the optimiser reached a maximum.

    Examples
    --------
    >>> import scalefuse as sf
    >>> stations, _ = sf.example_data()
    >>> fitted = sf.fit(stations, structure="simple")
    >>> fitted.observations
    72
    >>> fitted.values["model"]["covariance"][0]["range"]
    '... km'
    """

    def append(
        self,
        sources: Any,
        *,
        store: str | os.PathLike[str] | None = None,
        storage_options: dict[str, Any] | None = None,
    ) -> Self:
        """The same model with new observations, and without a new fit. This one stays as it is.

        Parameters
        ----------
        sources : DataFrame, xarray object, path, Source, or a dict of them
            By the names of the model's sources, if it has several. They are read with the keys
            that those had; a model from `load` has none, so give it a `Source`. A time step of a
            site replaces any that the model holds, so give all of its readings together.
        store : path or URL, optional
            A new place for all observations. By default a temporary folder, as for `fit`.
        storage_options : dict, optional
            Options for fsspec, if `store` is a URL.

        Returns
        -------
        FittedModel
            It predicts from the old and the new observations, and takes further ones.

        Examples
        --------
        >>> import scalefuse as sf
        >>> stations, _ = sf.example_data()
        >>> is_new = stations.time == stations.time.max()
        >>> fitted = sf.fit(stations[~is_new], structure="simple")
        >>> fitted.append(stations[is_new]).predict(resolution="20 km").sizes["time"]
        6
        """
        from scalefuse.fusion.daily.taking_in import with_observations

        names, location = (
            list(self.setup.sources),
            Location.of(store or scratch_path(), storage_options),
        )
        if not isinstance(sources, dict):
            if len(names) > 1:
                raise InputError(f"say which source is new, as in {{{names[0]!r}: data}}.")
            sources = {names[0]: sources}
        if location.exists() and (location.is_file() or location.children()):
            raise InputError(f"store: {location} is in use. Give a new place.")
        with connect(small=True) as runner:
            return with_observations(self, sources, location, runner)

    def _repr_html_(self) -> str:
        from scalefuse.report.plots import learned_effects
        from scalefuse.validation import diagnostics

        plot = learned_effects(diagnostics.learned_effects(self))
        return super()._repr_html_() + (plot.svg() if len(plot) else "")

    def plot(self, what: Any = "map", *, site: Any = None, **keys: Any) -> "Figure":
        """Draw the map, a station's series or a diagnostic.

        Parameters
        ----------
        what : str or Target
            "map" is the estimate with the stations' readings, beside its sd; a `Target` is the
            same on that grid. "series" is a station's readings, its pixels and the estimate.
            The diagnostics are "residual_variograms", "transform_histograms", "source_pairs",
            "learned_effects", "covariate_response", "correlation_curves" and "correlation_maps".
        site : str, optional
            The name of the station whose series to draw; by default the first.
        **keys
            For a map, the keys of `predict`, such as `time`, `resolution`, `like` and `bounds`.
            By default it covers the data with about 80 cells along its longer side. Of several
            times, it shows the last at which a station reported.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it; in a script, call its `savefig`.

        Examples
        --------
        >>> import scalefuse as sf
        >>> stations, _ = sf.example_data()
        >>> fitted = sf.fit(stations, value="moisture", structure="simple")
        >>> fitted.plot(time="2024-06-03", resolution="10 km").get_suptitle()
        'moisture, 2024-06-03'
        >>> fitted.plot("series", site="S03").savefig("series.png")
        """
        from scalefuse.report import views
        from scalefuse.report.page import DIAGNOSTICS

        grid = None
        if not isinstance(what, str):
            what, grid = "map", what
        if what == "map" and grid is None and site is not None:
            what = "series"
        if what not in (kinds := ("map", "series", *DIAGNOSTICS)):
            raise InputError(unknown_name("plot", what, kinds))
        if unused := [*keys] * (what != "map") + ["site"] * (site is not None and what != "series"):
            raise InputError(f"the plot {what!r} takes no {listing(unused)}. Remove it.")
        with connect(small=True) as runner:
            if what == "map":
                return views.map_figure(self, views.grid_to_show(self, grid, keys), runner)
            if what == "series":
                return views.series_figure(self, site, runner)
            return views.diagnostic_figure(self, what, runner)

    def report(
        self,
        path: str | os.PathLike[str],
        target: Any = None,
        *,
        validation: ValidationResult | None = None,
        storage_options: dict[str, Any] | None = None,
        **keys: Any,
    ) -> None:
        """Write the report: one page with findings, maps and diagnostics, which opens offline.

        Parameters
        ----------
        path : path or URL
            The file to write. Its name ends in .html.
        target : Target, xarray object or str, optional
            The grid to map, as for `predict`. By default it covers the data with about 80 cells
            along its longer side; a model whose terms are table columns shows only its inputs.
            At most 20 times are predicted and shown, spread over the period.
        validation : ValidationResult, optional
            What `validate` gave for this model. Without it, the page calls the map unchecked.
        storage_options : dict, optional
            Options for fsspec, if `path` is a URL.
        **keys
            Keys of the target, such as `resolution`, `start` and `end`.

        Examples
        --------
        >>> import scalefuse as sf
        >>> stations, _ = sf.example_data()
        >>> fitted = sf.fit(stations, structure="simple")
        >>> scores = sf.validate(fitted, hold_out="sites", folds=2, refit=False)
        >>> fitted.report("report.html", resolution="20 km", validation=scores)
        """
        from scalefuse.report import views
        from scalefuse.report.page import write_page

        location = Location.of(path, storage_options)
        if not location.name.lower().endswith((".html", ".htm")):
            raise InputError(f"{location}: the report is one web page. End its name in .html.")
        if not isinstance(validation, ValidationResult | None):
            raise InputError("validation: give the result of scalefuse.validate(fitted).")
        has_map = target is not None or keys or not needed_columns(self.setup)
        with connect(small=True) as runner:
            with hearing_warnings() as notes:
                grid = views.grid_to_show(self, target, keys) if has_map else None
                slides = views.map_slides(self, grid, runner)
            tables = None if validation is None else report_tables(validation)
            write_page(self, location, runner, slides=[slides], validation=tables, notes=notes)
