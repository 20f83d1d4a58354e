"""From sources to an observation store, as tasks; the client sees only counts and the index."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from scalefuse.cluster.runner import Runner
from scalefuse.errors import InputError, listing
from scalefuse.fusion.ingest import shuffle
from scalefuse.fusion.ingest.assembly import assemble_block
from scalefuse.fusion.ingest.staging import Fragment, SourcePiece, stage_piece, wanted_columns
from scalefuse.fusion.model.parameters import Parameters
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.rows.build import RowMaker, check_node_spacing
from scalefuse.fusion.rows.covariates import Features
from scalefuse.geometry.units import parse_length
from scalefuse.location import Location
from scalefuse.progress import log
from scalefuse.readers import open_source
from scalefuse.store.blocks import Listing
from scalefuse.store.description import Account, Description
from scalefuse.store.observations import ObservationStore, writing
from scalefuse.store.resume import each_once, earlier_attempt, map_once, new_attempt
from scalefuse.store.versions import fingerprint


def ingest(
    setup: Setup,
    location: Location,
    runner: Runner,
    *,
    origin: Mapping[str, Any] | None = None,
    pieces: list[SourcePiece] | None = None,
    check_rows: Callable[[int], None] = lambda _: None,
) -> ObservationStore:
    """Read every source into a store at `location`. An earlier one stays until this is whole.

    An interrupted ingest with the same `origin` is resumed. `check_rows` is told how many rows
    were read, before the work of storing them.
    """
    features = Features.of(setup)
    mean_terms, mixing_terms = (
        [term.label for term in terms] for terms in (features.mean, features.mixing)
    )
    Parameters.of(setup, mean_terms, mixing_terms)  # finds miscounted coefficients before any work
    pieces = plan_pieces(setup, features) if pieces is None else pieces
    with writing(location):
        staging = staging_folder(location, origin)
        fragments = stage_sources(pieces, setup, features, staging, runner)
        check_rows(sum(fragment.rows for fragment in fragments))
        spacing = choose_node_spacing(setup, fragments)
        maker = RowMaker(features, spacing, setup.domain.min_coverage)
        blocks, dropped = write_blocks(fragments, staging, location, setup, maker, runner)
        accounts = source_accounts(setup, fragments, blocks, dropped)
        _check_accounts(accounts, setup)
        description = Description(
            crs=setup.crs,
            temporal=any(fragment.temporal for fragment in fragments if fragment.rows),
            node_spacing=spacing,
            largest_footprint=max(fragment.pixel_size for fragment in fragments),
            mean_terms=mean_terms,
            mixing_terms=mixing_terms,
            categories=features.categories,
            sources=accounts,
        )
        return ObservationStore.finish(location, blocks, description, origin=origin)


def staging_folder(store: Location, origin: Mapping[str, Any] | None) -> Location:
    made_from = fingerprint(origin) if origin else None
    if (earlier := earlier_attempt(store, made_from)) is not None:
        log.info("Resuming an interrupted ingest.")
        return earlier
    return new_attempt(store, made_from)


def plan_pieces(
    setup: Setup, features: Features, starts: Mapping[str, np.datetime64] | None = None
) -> list[SourcePiece]:
    """A source with an entry in `starts` is read from that time on."""
    pieces: list[SourcePiece] = []
    for number, (name, source) in enumerate(setup.sources.items()):
        window, start = setup.window(), (starts or {}).get(name)
        if start is not None and (window.start is None or window.start < start):
            window = replace(window, start=start)
        columns = wanted_columns(source, features.columns)
        parts = open_source(source, window=window, columns=columns, default_crs=setup.default_crs)
        pieces += [SourcePiece(f"{number}-{n}", number, p, start) for n, p in enumerate(parts)]
    return pieces


def stage_sources(
    pieces: list[SourcePiece], setup: Setup, features: Features, staging: Location, runner: Runner
) -> list[Fragment]:
    shared = (staging, setup, features.columns)
    fragments = map_once(
        runner, _stage, pieces, *shared, receipts=staging / "staged", label="Reading"
    )
    names = list(setup.sources)
    for source, note in dict.fromkeys((f.source, note) for f in fragments for note in f.notes):
        log.info("%s: %s.", names[source], note.rstrip("."))
    dated, undated = (
        {names[f.source] for f in fragments if f.rows and f.temporal == wanted}
        for wanted in (True, False)
    )
    if dated and undated:
        raise InputError(
            f"sources {listing(sorted(dated))} have times, but {listing(sorted(undated))} (or "
            "some of its files) have none. Give every source a time, or use the undated one as a "
            "covariate."
        )
    return fragments


def _stage(piece: SourcePiece, staging: Location, *shared: Any) -> Fragment:
    return shuffle.set_sample_aside(stage_piece(piece, staging, *shared), staging)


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


def write_blocks(
    fragments: list[Fragment],
    staging: Location,
    store: Location,
    setup: Setup,
    maker: RowMaker,
    runner: Runner,
) -> tuple[Listing, Counter[tuple[int, str]]]:
    """Also returns the rows dropped, by source and reason."""
    blocks, dropped = Listing(), Counter[tuple[int, str]]()
    if not (fragments := [fragment for fragment in fragments if fragment.rows]):
        return blocks, dropped
    (blockings,) = runner.hold(shuffle.choose_blockings, [fragments], staging, maker)
    sorting: dict[str, Any] = {"receipts": staging / "sorted", "label": "Sorting"}
    map_once(runner, shuffle.sort_fragment, fragments, staging, blockings, **sorting)
    (offsets,) = runner.map(shuffle.list_shares, [fragments], staging)
    # The staging folder's name is new, so writing blocks never harms a finished store.
    tasks = [
        (f"{staging.name}-{number:06d}", *shares)
        for number, shares in enumerate(pairwise(offsets.tolist()))
    ]
    shared = (shuffle.SortedFragments(fragments, staging), store, setup, maker)
    for block, more in each_once(
        runner, assemble_block, tasks, *shared, receipts=staging / "stored", label="Storing"
    ):
        dropped += more
        if block is not None:
            blocks.add(block)
    return blocks, dropped


def source_accounts(
    setup: Setup, fragments: list[Fragment], blocks: Listing, dropped: Counter[tuple[int, str]]
) -> dict[str, Account]:
    """Per source: the values kept, the observations that they make, and what was dropped."""
    accounts = {}
    for number, name in enumerate(setup.sources):
        own = [fragment for fragment in fragments if fragment.source == number]
        late = Counter(
            {reason: count for (source, reason), count in dropped.items() if source == number}
        )
        dated = any(fragment.temporal for fragment in own)
        accounts[name] = Account(
            values=sum(fragment.values_read for fragment in own) - late.total(),
            observations=blocks.count(number),
            dropped=dict(sum((fragment.dropped for fragment in own), late).most_common()),
            last_time=blocks.last_time(number) if dated else None,
            units=next((fragment.units for fragment in own if fragment.units), None),
            shape=next((fragment.shape for fragment in own if fragment.rows), None),
        )
    return accounts


def _check_accounts(accounts: dict[str, Account], setup: Setup) -> None:
    lines = [account.in_words(name) for name, account in accounts.items()]
    if not any(account.observations for account in accounts.values()):
        domain = setup.domain.model_dump(include={"bounds", "start", "end"}, exclude_none=True)
        asked = "".join(f"domain.{key} ({value}), " for key, value in domain.items())
        raise InputError(
            f"there is no data in the domain. {'. '.join(lines)}. Check {asked}the sources' "
            "coordinates, units and quality filters, and the covariates' coverage."
        )
    for line, account in zip(lines, accounts.values(), strict=True):
        (log.info if account.observations else log.warning)(line)
