"""The limits that a store's values keep to, for a job that gives none."""

import numpy as np

from scalefuse.fusion.model.spec import Setup
from scalefuse.location import Location
from scalefuse.readers.base.natural_limits import UNLIMITED, natural_limits
from scalefuse.store.archive import Archive
from scalefuse.store.blocks import Block, read_block

_BLOCKS_PER_SOURCE = 4


def limits_found(
    setup: Setup, archive: Archive, blocks: list[Block], store: Location
) -> list[float | None] | None:
    """By the variable's name or an unbiased source's. Every source's readings must bear them out.

    A predicted reading is held to them too. An open end is None, which JSON can hold.
    """
    names, samples = [(setup.variable.name, setup.variable.units)], []
    for number, source in enumerate(setup.sources.values()):
        own = [block.name for block in blocks if block.summary.counts[number]]
        some = [read_block(store, name) for name in own[:: len(own) // _BLOCKS_PER_SOURCE + 1]]
        if some:
            samples.append(np.concatenate([rows.value[rows.source == number] for rows in some]))
        if not (source.additive_bias or source.multiplicative_bias):
            names += [(one.variable, one.units) for one in archive.of_source(number) if one.rows][
                :1
            ]
    for name, units in names:
        found = np.array([natural_limits(name, units, values) for values in samples])
        if (limits := (found[:, 0].min(), found[:, 1].max())) != UNLIMITED:
            return [float(end) if np.isfinite(end) else None for end in limits]
    return None
