"""Turn sparse repeated readings into fine maps, by interpolating their spatial patterns."""

from scalefuse.eof.api import fit_eof
from scalefuse.eof.covariates import terrain_covariates
from scalefuse.eof.model import EofModel

__all__ = ["EofModel", "fit_eof", "terrain_covariates"]
