"""The scale-transfer toolbox, upwards: means, representative values and models."""

from scalefuse.transfer.assisted import assisted_mean
from scalefuse.transfer.calibration import calibrate
from scalefuse.transfer.design import design_mean
from scalefuse.transfer.filling import representative_ensemble, representative_from_points
from scalefuse.transfer.grouping import Zones
from scalefuse.transfer.means import aggregation_error, block_mean, closure_term, lumping_error
from scalefuse.transfer.metamodel import Metamodel, fit_metamodel
from scalefuse.transfer.moments import block_moments, ensemble_moments
from scalefuse.transfer.points import block_krige, interpolate_mean
from scalefuse.transfer.rules import representative

__all__ = [
    "Metamodel",
    "Zones",
    "aggregation_error",
    "assisted_mean",
    "block_krige",
    "block_mean",
    "block_moments",
    "calibrate",
    "closure_term",
    "design_mean",
    "ensemble_moments",
    "fit_metamodel",
    "interpolate_mean",
    "lumping_error",
    "representative",
    "representative_ensemble",
    "representative_from_points",
]
