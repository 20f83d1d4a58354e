"""For methods that take an xarray object as it is: the values that its file would give."""

from typing import TYPE_CHECKING

import numpy as np

from scalefuse.arrays import Array, Floats
from scalefuse.readers.arrays.containers import group_of_xarray
from scalefuse.readers.arrays.fields import Field
from scalefuse.readers.arrays.product import Product
from scalefuse.readers.arrays.variables import LIMITS
from scalefuse.readers.base.options import CovariateOptions

if TYPE_CHECKING:
    import xarray as xr

_SPENT = (*LIMITS, "scale_factor", "add_offset", "_FillValue", "missing_value")


def holds_classes(field: Field) -> bool:
    """Whether its CF flags are its values, going by a block in its middle."""
    variable = field.variable
    middle = {dim: slice(max(n // 2 - 128, 0), n // 2 + 128) for dim, n in variable.sizes.items()}
    first = dict.fromkeys(variable.dims[:-2], slice(0, 1))
    faults = variable.judge(variable.stored(middle | first))[1]
    return "flag_values" in variable.attrs and not any(c.startswith("flagged") for c in faults)


def as_read(array: "xr.DataArray") -> "xr.DataArray":
    """NaN for fills and codes, lazily if it is lazy. A map of classes stays as it is."""
    if array.dtype.kind not in "iuf" or not array.ndim:
        return array
    name = str(array.name or "value")
    group = group_of_xarray(array.drop_vars(list(array.coords)).to_dataset(name=name))
    field = Field(group, group.variables[name].as_measurements(), Product(), CovariateOptions(None))
    if "flag_values" in array.attrs and holds_classes(field):
        return array

    def measured(block: Array) -> Floats:
        return field.measure(block)[0]

    data = (
        array.data.map_blocks(measured, meta=np.empty(0)) if array.chunks else measured(array.data)
    )
    attrs = {key: said for key, said in array.attrs.items() if key not in (*_SPENT, "flag_values")}
    return array.copy(data=data).drop_attrs(deep=False).assign_attrs(attrs)
