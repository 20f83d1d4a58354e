"""The job file's [cluster] section."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveInt, model_validator

from scalefuse.errors import InputError, listing
from scalefuse.geometry.units import parse_duration
from scalefuse.settings import Settings, checked_by

_LEAST_MEMORY = 5 * 10**8
_DEFAULT_WORKERS, _MOST_THREADS_PER_PROCESS = 2, 4
_SIZE = {"workers", "cores", "memory"}
_KEYS = {
    "local": _SIZE | {"processes"},
    "scheduler": {"scheduler", "tls"},
    "slurm": _SIZE | {"queue", "account", "walltime", "interface", "tls", "options"},
    "kubernetes": _SIZE | {"image", "namespace", "volume_claim", "mount", "secret", "options"},
}


def parse_memory(text: str) -> int:
    """In bytes."""
    from dask.utils import parse_bytes

    try:
        amount = parse_bytes(text)
    except (ValueError, OverflowError):
        cure = 'Write it like "4 GB" or "4 GiB".'
        raise InputError(f"{text!r} is not an amount of memory. {cure}") from None
    if amount < _LEAST_MEMORY:
        raise InputError(f'a worker cannot start in {text}. Give "1 GB" or more.')
    return amount


def threads_per_process(cores: int) -> int:
    return max(n for n in range(1, _MOST_THREADS_PER_PROCESS + 1) if cores % n == 0)


class Tls(Settings):
    """Files for Dask's TLS, in PEM form. A cluster that a run starts needs none."""

    ca_file: str
    """The authority that signed every certificate of the cluster."""
    cert: str
    """This side's certificate."""
    key: str | None = None
    """Its private key, unless `cert` holds that too."""


class Cluster(Settings):
    """Where the tasks run. The results are the same on every kind."""

    kind: Literal["local", "scheduler", "slurm", "kubernetes"] | None = None
    """By default "scheduler" if its address is given, else "local"."""
    workers: PositiveInt | None = None
    """Local workers, Slurm jobs or pods. By default enough for every local core, or else 2."""
    cores: PositiveInt | None = None
    """Of each worker; 1 by default."""
    memory: Annotated[str, checked_by(parse_memory)] | None = None
    """The limit of each worker, such as "4 GB". On Slurm and Kubernetes, 2 GB a core by default."""
    processes: bool | None = None
    """Whether local workers are processes. By default, with `memory` or more than 8 cores."""
    scheduler: str | None = Field(default=None, repr=False)
    """The address of a running scheduler, such as "tls://head:8786", or its scheduler file."""
    tls: Tls | None = None
    """Certificates for a running scheduler, or for Slurm in place of those that a run makes."""
    wait: Annotated[str, checked_by(parse_duration)] | None = None
    """The longest time without any worker: by default a day on Slurm, else 10 minutes."""
    queue: str | None = None
    """Slurm's partition."""
    account: str | None = None
    """Slurm's account to charge."""
    walltime: Annotated[str, Field(pattern=r"^(\d+-)?\d+(:\d\d){0,2}$")] = "01:00:00"
    """Of each Slurm job, which is replaced in time. A site's jobqueue.yaml sets the default."""
    interface: str | None = None
    """The network that Slurm's nodes talk over, such as "ib0"."""
    image: str | None = None
    """The container image of the Kubernetes pods, with this release of scalefuse."""
    namespace: str | None = None
    """In Kubernetes; by default the current one."""
    volume_claim: str | None = None
    """A PersistentVolumeClaim for every worker pod to mount."""
    mount: str = "/data"
    """Where it is mounted. The client must see the same files at the same path."""
    secret: str | None = None
    """A Kubernetes Secret whose entries become the workers' environment."""
    options: dict[str, Any] = Field(default_factory=dict, repr=False)
    """Arguments of dask-jobqueue's SLURMCluster. For Kubernetes, `port_forward_cluster_ip`."""

    @property
    def backend(self) -> str:
        return self.kind or ("local" if self.scheduler is None else "scheduler")

    @property
    def longest_wait(self) -> str:
        return self.wait or ("1 d" if self.backend == "slurm" else "10 min")

    @property
    def queued_workers(self) -> int:
        return self.workers or _DEFAULT_WORKERS

    @property
    def memory_bytes(self) -> int:
        return parse_memory(self.memory) if self.memory else 2 * 10**9 * (self.cores or 1)

    def relative_to(self, folder: str) -> Self:
        """Resolve the paths of certificates and of a scheduler file against the job's folder."""
        resolved: dict[str, Any] = {}
        if self.tls is not None:
            paths = self.tls.model_dump(exclude_none=True).items()
            resolved["tls"] = Tls(**{k: str(folder / Path(p).expanduser()) for k, p in paths})
        if self.scheduler is not None and self.scheduler.endswith(".json"):
            resolved["scheduler"] = str(folder / Path(self.scheduler).expanduser())
        return self.model_copy(update=resolved)

    @model_validator(mode="after")
    def _check(self) -> Self:
        kind = self.backend
        if foreign := sorted(self.model_fields_set - _KEYS[kind] - {"kind", "wait"}):
            raise ValueError(
                f'kind = "{kind}" takes no {listing(foreign)}. Change kind, or use only '
                f"{listing(sorted(_KEYS[kind]))}."
            )
        needed = {"scheduler": "scheduler", "kubernetes": "image"}.get(kind)
        if needed and not getattr(self, needed):
            raise ValueError(f'kind = "{kind}" needs the key {needed}. Add it.')
        if self.memory and self.processes is False:
            raise ValueError("only processes have a memory limit. Remove memory or processes.")
        return self
