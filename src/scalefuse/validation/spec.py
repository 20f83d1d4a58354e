"""The job file's [validation] section."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from scalefuse.fusion.model import field_types as q
from scalefuse.settings import ONE_OR_MANY, Settings

HoldOut = Literal["sites", "blocks", "source", "forecast"]


class Validation(Settings):
    """What to hold out, and how to score it.

    Examples
    --------
    >>> import scalefuse as sf
    >>> sf.Validation(hold_out="sites", folds=10)
    Validation(hold_out=['sites'], folds=10)
    """

    hold_out: Annotated[list[HoldOut], ONE_OR_MANY] = Field(default_factory=list)
    """By default sites (blocks, without stations), and a forecast if there are enough times."""
    sources: Annotated[list[str], ONE_OR_MANY] = Field(default_factory=list)
    """Whose sites, or which whole sources, to hold out. By default all stations, or each source."""
    folds: Annotated[int, Field(ge=2)] = 5
    """Groups of sites or blocks. With as many as there are sites, each is left out alone."""
    fold_column: str | None = None
    """The column that gives each site's fold, in place of `folds`. Sites without one stay in."""
    same_site_within: q.Length | None = None
    """Sensors this close go out together. By default a tenth of their spacing, at most 1 km."""
    block_size: q.Length | None = None
    """The side of a block; by default a sixth of the data's longer side."""
    forecast: q.Duration | None = None
    """The last days to hold out; by default a fifth of the period, at most five days or steps."""
    by: Literal["day", "month", "year"] | None = None
    """Also score each such period on its own."""
    wet: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    """The least value of a wet step, for the scores of rain. By default 1 mm, for amounts."""
    refit: bool = True
    """False reuses the parameters of all data: quicker, but optimistic, and labelled so."""
    max_scored: Annotated[int, Field(ge=100)] = 20_000
    """Per kind of hold-out and source, a random sample of about this many values is scored."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """Decides the folds and the confidence intervals."""
    during_run: bool = False
    """Validate in `run` as well, before the report is written."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.fold_column and self.hold_out and "sites" not in self.hold_out:
            raise ValueError('fold_column groups sites. Add "sites" to hold_out, or remove it.')
        return self
