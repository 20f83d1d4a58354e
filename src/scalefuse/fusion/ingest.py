"""From sources to an observation store, as tasks; the client sees only counts and a sample."""

from collections import Counter
from typing import Any

import numpy as np

from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError, listing
from scalefuse.fusion.assembly import Share, assemble_block, sort_fragment
from scalefuse.fusion.blocking import Blocking
from scalefuse.fusion.features import Features
from scalefuse.fusion.parameters import Parameters
from scalefuse.fusion.row_maker import RowMaker
from scalefuse.fusion.spec import Setup
from scalefuse.fusion.staging import Fragment, stage_piece, wanted_columns
from scalefuse.geometry.supports import offsets_of
from scalefuse.geometry.units import parse_length
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.readers import open_source
from scalefuse.store.observations import Block, ObservationStore, new_block_names, writing

_NODES_PER_ROW_OF_WORK = 16
_MOST_NODES_PER_AXIS = 64


def ingest(setup: Setup, location: Location, runner: Runner) -> ObservationStore:
    """Read every source into a store at `location`. An earlier one stays until this is whole."""
    features = Features.of(setup)
    mean_terms, mixing_terms = (
        [term.label for term in terms] for terms in (features.mean, features.mixing)
    )
    Parameters.of(setup, mean_terms, mixing_terms)  # finds miscounted coefficients before any work
    with writing(location):
        fragments = stage_sources(setup, features, location / "staging", runner)
        spacing = choose_node_spacing(setup, fragments)
        maker = RowMaker(features, spacing, setup.domain.min_coverage)
        blocks, dropped = write_blocks(fragments, location, setup, maker, runner)
        accounts = source_accounts(setup, fragments, blocks, dropped)
        _check_accounts(accounts, setup)
        description = {
            "crs": setup.crs,
            "temporal": any(fragment.temporal for fragment in fragments if fragment.rows),
            "node_spacing": spacing,
            "largest_footprint": max(fragment.pixel_size for fragment in fragments),
            "mean_terms": mean_terms,
            "mixing_terms": mixing_terms,
            "categories": features.categories,
            "sources": accounts,
        }
        return ObservationStore.finish(location, blocks, description)


def stage_sources(
    setup: Setup, features: Features, staging: Location, runner: Runner
) -> list[Fragment]:
    pieces = [
        (number, piece)
        for number, source in enumerate(setup.sources.values())
        for piece in open_source(
            source,
            window=setup.window(),
            columns=wanted_columns(source, features.columns),
            default_crs=setup.default_crs,
        )
    ]
    tasks = [(staging / str(index), *piece) for index, piece in enumerate(pieces)]
    fragments = runner.map(stage_piece, tasks, setup, features.columns, label="Reading")
    names = list(setup.sources)
    dated, undated = (
        {names[f.source] for f in fragments if f.rows and f.temporal == wanted}
        for wanted in (True, False)
    )
    if dated and undated:
        raise InputError(
            f"sources {listing(sorted(dated))} have times, but {listing(sorted(undated))} (or some of "
            "its files) have none. Give every source a time, or use the undated one as a covariate."
        )
    return fragments


def choose_node_spacing(setup: Setup, fragments: list[Fragment]) -> float | None:
    sizes = [
        fragment.pixel_size for fragment in fragments if fragment.rows and fragment.shape == "pixel"
    ]
    if setup.domain.node_spacing is None:
        # Three digits, so that how a source is split into files hardly matters.
        return float(f"{max(min(sizes) / 3, max(sizes) / 8):.3g}") if sizes else None
    spacing = parse_length(setup.domain.node_spacing)
    check_node_spacing(spacing, max(sizes, default=0.0))
    return spacing


def check_node_spacing(spacing: float, pixel_size: float) -> None:
    if pixel_size / spacing > _MOST_NODES_PER_AXIS + 0.5:
        raise InputError(
            f"nodes {spacing:g} m apart give pixels of {pixel_size:g} m more than {_MOST_NODES_PER_AXIS} "
            f'a side. Set domain.node_spacing to "{np.ceil(pixel_size / _MOST_NODES_PER_AXIS):.0f} m" or more.'
        )


def write_blocks(
    fragments: list[Fragment], store: Location, setup: Setup, maker: RowMaker, runner: Runner
) -> tuple[list[Block], Counter[tuple[int, str]]]:
    fragments = [fragment for fragment in fragments if fragment.rows]
    blockings, first_block = {}, 0
    for areal in sorted({fragment.shape != "point" for fragment in fragments}):
        alike = [fragment for fragment in fragments if (fragment.shape != "point") == areal]
        weights = [np.full(len(f.sample), _work(f, maker) / len(f.sample)) for f in alike]
        blockings[areal] = Blocking.of(
            np.concatenate([f.sample for f in alike]), np.concatenate(weights), first_block
        )
        first_block = blockings[areal].blocks.stop
    shares: dict[int, list[Share]] = {}
    for fragment, blocks, counts in runner.map(
        sort_fragment, fragments, blockings, label="Sorting"
    ):
        offsets = offsets_of(counts).tolist()
        for block, start, stop in zip(blocks.tolist(), offsets, offsets[1:], strict=False):
            shares.setdefault(block, []).append(Share(fragment, slice(start, stop)))
    tasks = list(zip(new_block_names(len(shares)), map(shares.get, sorted(shares)), strict=True))
    written = runner.map(assemble_block, tasks, store, setup, maker, label="Storing")
    return [block for block, _ in written if block], sum(
        (dropped for _, dropped in written), Counter()
    )


def _work(fragment: Fragment, maker: RowMaker) -> float:
    """In rows; those with very many nodes count for more."""
    nodes = (fragment.pixel_size / maker.node_spacing) ** 2 if maker.node_spacing else 1
    steps = (
        fragment.longest_span / maker.features.step.astype(np.int64) if maker.features.step else 1
    )
    return fragment.rows * float(
        np.clip(max(nodes, 1) * np.clip(steps, 1, 32) / _NODES_PER_ROW_OF_WORK, 1, 64)
    )


def source_accounts(
    setup: Setup, fragments: list[Fragment], blocks: list[Block], dropped: Counter[tuple[int, str]]
) -> dict[str, dict[str, Any]]:
    """Per source: the values kept, the observations that they make, and what was dropped."""
    accounts = {}
    for number, name in enumerate(setup.sources):
        own = [fragment for fragment in fragments if fragment.source == number]
        late = Counter(
            {reason: count for (source, reason), count in dropped.items() if source == number}
        )
        accounts[name] = {
            "values": sum(fragment.values_read for fragment in own) - late.total(),
            "observations": sum(int(block.summary.counts[number]) for block in blocks),
            "dropped": dict(sum((fragment.dropped for fragment in own), late).most_common()),
            "units": next((fragment.units for fragment in own if fragment.units), None),
            "shape": next((fragment.shape for fragment in own if fragment.rows), None),
        }
    return accounts


def describe_account(name: str, account: dict[str, Any]) -> str:
    text = f"{name}: {account['observations']:,} observations"
    if account["values"] > account["observations"]:
        text += f", averaged from {account['values']:,} values"
    dropped = [f"{count:,} {reason}" for reason, count in account["dropped"].items()]
    return text + (f"; dropped {'; '.join(dropped)}" if dropped else "")


def _check_accounts(accounts: dict[str, dict[str, Any]], setup: Setup) -> None:
    lines = [describe_account(name, account) for name, account in accounts.items()]
    if not any(account["observations"] for account in accounts.values()):
        domain = setup.domain.model_dump(include={"bounds", "start", "end"}, exclude_none=True)
        asked = "".join(f"domain.{key} ({value}), " for key, value in domain.items())
        raise InputError(
            f"there is no data in the domain. {'. '.join(lines)}. Check {asked}the sources' "
            "coordinates, units and quality filters, and the covariates' coverage."
        )
    for line, account in zip(lines, accounts.values(), strict=True):
        (log.info if account["observations"] else log.warning)(line)
