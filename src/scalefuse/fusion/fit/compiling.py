"""Which kernels a job is sure to call, so that a first run compiles them on its idle cores."""

from scalefuse.cluster.runner import Runner, available_cores
from scalefuse.fusion.covariance.covariances import gains_from_single_precision
from scalefuse.fusion.likelihood.evaluation import is_exact
from scalefuse.fusion.model.spec import Setup
from scalefuse.fusion.neighbors.ordering import has_records
from scalefuse.kernels.ahead import compile_ahead
from scalefuse.store.observations import ObservationStore

_OF_EVERY_JOB = ["fill_records", "order_by_size", "pair_covariances"]


def compile_while_reading(runner: Runner) -> None:
    runner.map(_start, [_OF_EVERY_JOB], runner.cores)


def compile_while_fitting(runner: Runner, setup: Setup, store: ObservationStore) -> None:
    runner.map(_start, [kernels_for(setup, store)], runner.cores)


def kernels_for(setup: Setup, store: ObservationStore) -> list[str]:
    """In the order of their use. What depends on the estimates is left until it is called."""
    if is_exact(setup.model, len(store)):
        return [*_OF_EVERY_JOB, "index_pairs", "krige_tiles"]
    nodes, names = int(store.summary.nodes), ["build_tree", "improve_nearest", *_OF_EVERY_JOB]
    precision = ":single" * gains_from_single_precision(len(store), nodes)
    if setup.chooses_process and has_records(store):
        names += ["choose_greedily", f"pair_covariances{precision}", f"fill_table{precision}"]
        names += ["sum_conditionals", "order_maxmin", "solve_factor", "multiply", "adjoint_vectors"]
    elif nodes > len(store):
        names += [f"sum_conditionals{precision}", "sum_conditionals"]
    if nodes == len(store) and not setup.model.mixing:
        names += ["sum_point_conditionals"] * (not has_records(store) or not setup.chooses_process)
    if precision and setup.chooses_structure and not store.areal.all():
        names += ["krige_tiles"]  # for the stations alone
    return [*names, "index_pairs", f"pair_covariances{precision}", f"krige_tiles{precision}"]


def _start(names: list[str], cores: int) -> None:
    compile_ahead(dict.fromkeys(names), min(cores, available_cores()))
