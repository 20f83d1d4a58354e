"""What the readers of station networks share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from scalefuse.errors import InputError
from scalefuse.readers.base.files import InputFile
from scalefuse.readers.base.format import TEXT_KEYS, Format
from scalefuse.readers.base.options import SourceOptions
from scalefuse.readers.base.readings import Readings
from scalefuse.readers.base.request import ReadRequest
from scalefuse.readers.tables.site_table import SiteTable


@dataclass(frozen=True, kw_only=True)
class StationFormat(Format):
    """A network's own layout, which is read straight into observations."""

    read: Callable[[InputFile, ReadRequest, SiteTable | None], Readings]
    choose: Callable[[Sequence[InputFile], SourceOptions], list[InputFile]] | None = None
    """The files of a download that hold the wanted variable and depth."""
    keys: tuple[str, ...] = ("depth", *TEXT_KEYS)


def split_fields(text: bytes, count: int, first_line: int = 1) -> list[pa.Array]:
    """The first `count` blank-separated fields of every line that is not empty."""
    lines = pc.ascii_trim_whitespace(
        pc.split_pattern(pa.array([text], pa.large_string()), "\n").values
    )
    fields = pc.ascii_split_whitespace(lines.cast(pa.string()))
    is_used = pc.not_equal(lines, "")
    short = pc.and_(is_used, pc.less(pc.list_value_length(fields), count))
    if short.true_count:
        line = pc.index(short, True).as_py()
        raise InputError(
            f"line {line + first_line} has {len(fields[line])} fields, not {count}: the file is "
            "truncated or in another layout. Download it again."
        )
    fields = fields.filter(is_used)
    return [pc.list_element(fields, place) for place in range(count)]
