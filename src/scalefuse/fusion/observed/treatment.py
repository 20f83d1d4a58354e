"""What a fit decided about the readings, before it estimated anything."""

from dataclasses import dataclass

from scalefuse.cluster.runner import Runner
from scalefuse.fusion.model.transforms import Transform
from scalefuse.fusion.observed.sensors import Watch
from scalefuse.fusion.observed.suspects import NO_SUSPECTS, Suspects
from scalefuse.store.observations import ObservationStore
from scalefuse.store.records import recorded


@recorded("Treatment")
@dataclass(frozen=True, eq=False)
class Treatment:
    transform: str
    doubted: tuple[int, ...] = ()
    """The sources whose readings may be wrong."""
    watch: Watch | None = None
    """None where no sensor is judged."""
    seen: str = ""
    """The identity of the store for which the next two hold."""
    suspects: Suspects = NO_SUSPECTS
    censored: int = 0
    """How many readings are."""
    ignored: tuple[int, ...] = ()
    """Sources that say nothing of the process. Rounds and tiles do without their rows."""
    censors: bool = True
    """False for a model stored by 0.2.0, which fitted readings at a limit as ordinary ones."""

    def suspects_in(self, store: ObservationStore, scale: Transform, runner: Runner) -> Suspects:
        if self.watch is None or store.identity == self.seen:
            return self.suspects
        return self.watch.suspects(store, scale, runner)
