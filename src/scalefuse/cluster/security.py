"""Dask's settings that close a cluster to other users.

Whoever can talk to a scheduler or a worker can run code as its owner, and read the credentials
that tasks carry.
"""

from pathlib import Path
from typing import Any

from distributed import Security

from scalefuse.cluster.spec import Tls
from scalefuse.errors import InputError

ANY_LOOPBACK_PORT = "127.0.0.1:0"
NO_DASHBOARD = {"dashboard": False, "dashboard_address": ANY_LOOPBACK_PORT}
SCHEDULER_PAGES, WORKER_PAGES = (
    "distributed.scheduler.http.routes",
    "distributed.worker.http.routes",
)
"""Dask opens an HTTP port even without a dashboard, and by default shows anyone its logs there."""


def throwaway_tls() -> Tls:
    """A new certificate that is its own authority. Dask takes its text in place of a path."""
    made = Security.temporary()
    return Tls(ca_file=made.tls_ca_file, cert=made.tls_client_cert, key=made.tls_client_key)


def checked(tls: Tls) -> Tls:
    for key, path in tls.model_dump(exclude_none=True).items():
        if not Path(path).is_file():  # not quoted: it may be the key itself
            raise InputError(f"cluster.tls.{key}: there is no such file. Give a PEM file's path.")
    return tls


def tls_settings(tls: Tls, *roles: str) -> dict[str, Any]:
    """For any of "client", "scheduler" and "worker"."""
    parts = {"cert": tls.cert, "key": tls.key or tls.cert}
    return {
        "distributed.comm.require-encryption": True,
        "distributed.comm.tls.ca-file": tls.ca_file,
        **{f"distributed.comm.tls.{role}.{part}": parts[part] for role in roles for part in parts},
    }


def security_of(tls: Tls) -> Security:
    files = {
        f"tls_{role}_{part}": getattr(tls, part)
        for role in ("client", "scheduler", "worker")
        for part in ("cert", "key")
    }
    return Security(tls_ca_file=tls.ca_file, require_encryption=True, **files)


def as_environment(settings: dict[str, Any]) -> dict[str, str]:
    """The variables that give another process these settings."""
    return {
        "DASK_" + key.upper().replace(".", "__").replace("-", "_"): str(value)
        for key, value in settings.items()
    }
