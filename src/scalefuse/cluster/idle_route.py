"""A page for a scheduler on Kubernetes, which tells the operator since when it has had no client.

Without it the operator sends pickled code, which kills a scheduler on another Python. Dask's own
page counts a client's long step as idle, and comes with one that lets anyone retire workers.
"""

import time
from typing import Any, ClassVar

from distributed.http.utils import RequestHandler


class _IdleSince(RequestHandler):
    since: ClassVar[float] = 0.0
    """Zero while in use: the operator takes no null."""

    def get(self) -> None:
        _IdleSince.since = 0.0 if self.server.client_comms else self.since or time.time()
        self.write({"idle_since": self.since})


routes: list[tuple[str, type, dict[str, Any]]] = [("/api/v1/check_idle", _IdleSince, {})]
