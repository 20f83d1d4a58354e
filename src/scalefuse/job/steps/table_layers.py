"""Keep the first rows of a predicted table as they are written, and put later ones after them."""

import csv
import io

from scalefuse.fusion.predict.outputs import AS_ABOVE, NO_WARNINGS
from scalefuse.targets.tables import cut_lines


def spliced(old: bytes, rows: int, new: bytes) -> bytes:
    """The first so many `rows` of one CSV, then all of another, whose warnings go to the top."""
    header, first, others = cut_lines(old, [1, 2, rows + 1])
    _, top, later = cut_lines(new, [1, 2, None])
    first_cells, top_cells = (next(csv.reader(io.StringIO(row.decode()))) for row in (first, top))
    marks = [NO_WARNINGS, AS_ABOVE]
    stale, mark = reversed(marks) if top_cells[-1] == NO_WARNINGS else marks
    others = others.replace(f",{stale}\n".encode(), f",{mark}\n".encode())
    first, top = _row([*first_cells[:-1], top_cells[-1]]), _row([*top_cells[:-1], mark])
    return b"".join([header, first, others, top, later])


def _row(cells: list[str]) -> bytes:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(cells)
    return text.getvalue().encode()
