"""What a job would take, from a trial ingest of a few pieces of each source."""

import logging
import math
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scalefuse.cluster.runner import thread_runner
from scalefuse.errors import InputError, naming
from scalefuse.fusion.ingest.block_tree import BLOCK_ROWS
from scalefuse.fusion.ingest.pipeline import ingest
from scalefuse.fusion.ingest.source_files import SourcePiece, plan_pieces
from scalefuse.fusion.likelihood.evaluation import is_exact
from scalefuse.fusion.predict.outputs import OUTPUTS, grid_chunks
from scalefuse.fusion.rows.build import RowMaker
from scalefuse.fusion.rows.covariates import Features
from scalefuse.job.schema import Job, read_job
from scalefuse.job.steps import checks
from scalefuse.job.steps.predicting import count_predictions, file_name
from scalefuse.location import Location
from scalefuse.phrases import counted
from scalefuse.progress import log
from scalefuse.store.folder import check_folder
from scalefuse.store.observations import ObservationStore
from scalefuse.targets.batches import GridTarget, TableTarget

_MOST_TRIED_PIECES = 4
_ROWS_WITH_NEIGHBORS = 1.5
"""A partition's rows for each of its own."""
_PROCESS_BYTES, _THREAD_BYTES = 2100e6, 250e6
"""Libraries and full caches; and the scratch arrays of one task."""
_MAP_BYTES_PER_VALUE, _CSV_BYTES_PER_VALUE = 7, 19


@dataclass(frozen=True)
class _Trial:
    """The store of the tried pieces, and what the whole sources would hold."""

    store: ObservationStore
    counts: list[int]
    is_whole: bool

    @property
    def scale(self) -> float:
        return sum(self.counts) / len(self.store)

    def count(self, number: float) -> str:
        return f"{number:,.0f}" if self.is_whole else f"about {float(f'{number:.2g}'):,.0f}"


def describe_run(job_file: str, out: str | None, *, workers: int | None = None) -> str:
    """Raises what the run would for a bad job. Starts no cluster, and writes nothing to `out`."""
    location = Location.of(job_file)
    job = read_job(location)
    with naming(location), tempfile.TemporaryDirectory(prefix="scalefuse-") as scratch:
        checks.check_targets(job)
        if out is not None:
            folder = Location.of(out, job.output.storage_options)
            check_folder(folder)
            checks.check_target_files(job, folder)
        trial = _try_ingest(job, Location.of(scratch) / "observations.zarr", workers)
        checks.check_neighbors(job, sum(trial.counts))
        targets = checks.resolve_targets(job, trial.store)
        lines = [*_inputs(job, trial), *_memory(job, trial), *_outputs(job, trial, targets)]
    width = max(len(label) for label, _ in lines)
    return "\n".join(f"{label:{width}}  {text}" for label, text in lines)


def _try_ingest(job: Job, location: Location, workers: int | None) -> _Trial:
    pieces = plan_pieces(job, Features.of(job))
    own = [[piece for piece in pieces if piece.source == n] for n in range(len(job.sources))]
    tried = [_spread(of_source) for of_source in own]
    level = log.level
    log.setLevel(logging.ERROR)  # the counts of a sample would mislead
    try:
        with thread_runner(workers) as runner:
            try:
                store = ingest(job, location, runner, pieces=[p for few in tried for p in few])
            except InputError:  # the domain may lie in other pieces
                if sum(map(len, tried)) == len(pieces):
                    raise
                tried, store = own, ingest(job, location, runner, pieces=pieces)
    finally:
        log.setLevel(level)
    counts = [
        round(count * len(every) / max(len(few), 1))
        for count, every, few in zip(store.summary.counts.tolist(), own, tried, strict=True)
    ]
    return _Trial(store, counts, sum(map(len, tried)) == len(pieces))


def _spread(pieces: list[SourcePiece]) -> list[SourcePiece]:
    """With the first and the last, which mostly give the period."""
    count = min(len(pieces), _MOST_TRIED_PIECES)
    return [pieces[n] for n in np.linspace(0, len(pieces) - 1, count).round().astype(int)]


def _inputs(job: Job, trial: _Trial) -> Iterator[tuple[str, str]]:
    for name, count in zip(job.sources, trial.counts, strict=True):
        yield f"source {name}", f"{trial.count(count)} observations"
    nodes = trial.count(trial.scale * int(trial.store.summary.nodes))
    yield "observations", f"{trial.count(sum(trial.counts))}, with {nodes} nodes"
    if is_exact(job.model, sum(trial.counts)):
        yield "partitions", "1 (the exact model)"
    else:
        partitions = trial.count(trial.scale * len(trial.store.names))
        yield "partitions", f"{partitions}, of up to about {BLOCK_ROWS:,} observations"


def _memory(job: Job, trial: _Trial) -> Iterator[tuple[str, str]]:
    count, store = sum(trial.counts), trial.store
    if is_exact(job.model, count):
        held = 5.0 * 8 * count**2
    else:
        members = int(job.model.neighbors) + 1
        first = store.read(0)
        node_bytes = first.nodes[0].nbytes
        row_bytes = (first.nbytes - first.nodes.nbytes) / len(first)
        rows = count * row_bytes + trial.scale * int(store.summary.nodes) * node_bytes
        held = _ROWS_WITH_NEIGHBORS * rows + 4 * members * count
    yield "memory to fit", f"about {_size(held)}, shared among the workers, which can spill it"
    yield (
        "memory per worker",
        f"up to {_size(_PROCESS_BYTES)} more, and {_size(_THREAD_BYTES)} a core",
    )


def _outputs(
    job: Job, trial: _Trial, targets: dict[str, GridTarget | TableTarget]
) -> Iterator[tuple[str, str]]:
    store = trial.store
    total = trial.scale * sum(file["size"] for file in store.location.files().values())
    yield "observations.zarr", f"about {_size(total)}"
    features = Features.of(job, store.description)
    maker = RowMaker(features, store.description.node_spacing, job.domain.min_coverage)
    for name, target in targets.items():
        count, outputs = count_predictions(target), len(OUTPUTS) + len(target.extras.names)
        if isinstance(target, GridTarget):
            size = count * outputs * _MAP_BYTES_PER_VALUE
            along = zip(target.shape, grid_chunks(target, maker), strict=True)
            chunks = math.prod(math.ceil(length / chunk) for length, chunk in along)
            layout = f" ({' x '.join(map(str, target.shape))}) in {counted(chunks, 'chunk')}"
        else:
            sample = target.table.head(100)
            size = count * (outputs * _CSV_BYTES_PER_VALUE + len(sample.to_csv()) // len(sample))
            layout = ""
        total += size
        yield (
            file_name(name, job.targets[name]),
            f"{count:,} predictions{layout}, about {_size(size)}",
        )
    yield "output size", f"about {_size(total)}"


def _size(count: float) -> str:
    power = int(np.clip(math.log10(max(count, 1)) // 3, 1, 5))
    return f"{float(f'{count / 1000**power:.2g}'):g} {' kMGTP'[power]}B"
