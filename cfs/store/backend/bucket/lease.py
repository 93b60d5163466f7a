"""The lease that admits one writer to a bucket.

It only keeps writers out of each other's way. Safety rests on the head's conditional PUT, and on no clock.
"""

from __future__ import annotations

import contextlib
import json
import math
import os
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from ....errors import CfsError, StoreInUse, Unreachable
from ....text import printable, quoted
from .client import ABSENT, Client, Conflict, Fetched, pause, retry
from .head import random_name

NAME, PROBE_NAME = "lease", "probe"
_RELEASE_TIME = 3.0  # seconds; a lease that can't be given back runs out by itself


class Terms(NamedTuple):
    host: str
    pid: int
    home: str
    """Names the writer's folder on its machine. Whoever has that folder's lock knows that the writer is gone."""
    writer: str
    seconds: float
    """From the time at which the server stored the lease. 0 gives it back."""
    renewal: str
    """Random, so that the ETag changes."""


class Lease:
    def __init__(self, client: Client, home: str, seconds: float) -> None:
        """Take the lease, or raise StoreInUse."""
        self._client = client
        self._terms = Terms(os.uname().nodename, os.getpid(), home, random_name(), seconds, "")
        self._ending = threading.Event()
        self._gives_back = False
        self._thread: threading.Thread | None = None
        self._clock_offset = _probe(client) - time.time()
        self._etag = self._take()

    @property
    def writer(self) -> str:
        return self._terms.writer

    def server_time(self) -> float:
        return time.time() + self._clock_offset

    def keep(self, on_loss: Callable[[], None]) -> None:
        """Renew it until `end`. After an outage it is still ours, unless another writer has taken it."""
        self._thread = threading.Thread(target=self._keep, args=(on_loss,), name="lease", daemon=True)
        self._thread.start()

    def end(self, give_back: bool) -> None:
        self._gives_back = give_back
        self._ending.set()
        if self._thread:
            self._thread.join(_RELEASE_TIME if give_back else 0)

    def _take(self) -> str:
        while True:
            found = retry(lambda: self._client.find(NAME))
            held = _terms_in(found)
            if found and held and held.seconds and held.home != self._terms.home:
                left = found.modified + held.seconds - self.server_time()
                if left > 0:
                    raise StoreInUse(
                        f"{self._client.address.url} is in use: process {held.pid} on {printable(held.host)} is "
                        f"writing to it; read it with -o ro, or if that process is gone, wait {math.ceil(left)} s"
                    )
            data, over = self._encoded(self._terms.seconds), found.etag if found else ABSENT
            with contextlib.suppress(Conflict):
                return retry(lambda: self._client.swap(NAME, data, over))  # noqa: B023

    def _keep(self, on_loss: Callable[[], None]) -> None:
        failures, period = 0, self._terms.seconds / 3
        while not self._ending.wait(min(period, pause(failures)) if failures else period):
            try:
                self._renew(self._terms.seconds)
                failures = 0
            except Unreachable:
                failures += 1
            except Conflict:
                return on_loss()
        if self._gives_back:
            with contextlib.suppress(Unreachable, Conflict):
                retry(lambda: self._renew(0), _RELEASE_TIME)

    def _renew(self, seconds: float) -> None:
        try:
            self._etag = self._client.put(NAME, self._encoded(seconds), self._etag)
        except Conflict:
            found = self._client.find(NAME)
            held = _terms_in(found)
            if held and held.writer != self.writer:
                raise
            # An earlier renewal's reply was lost, or somebody deleted the lease.
            self._etag = self._client.swap(NAME, self._encoded(seconds), found.etag if found else ABSENT)

    def _encoded(self, seconds: float) -> bytes:
        return json.dumps(self._terms._replace(seconds=seconds, renewal=random_name())._asdict()).encode()


def _terms_in(found: Fetched | None) -> Terms | None:
    try:
        terms = Terms(**json.loads(found.data)) if found else None
        return terms and terms._replace(host=str(terms.host), seconds=float(terms.seconds))
    except (ValueError, TypeError):
        return None


def _probe(client: Client) -> float:
    """Raise unless the server honours both conditions of a PUT. Return the time by its clock."""
    retry(lambda: client.put(PROBE_NAME, b"cfs checks conditional writes on this object\n"))
    for over in (ABSENT, f'"{0:032x}"'):
        with contextlib.suppress(Conflict):
            retry(lambda: client.put(PROBE_NAME, b"a condition was ignored\n", over))  # noqa: B023
            raise CfsError(
                f"the server of {client.address.url} ignores conditional writes, so two writers could destroy "
                f"the volume; use another server, or only read it: cfs mount -o ro {quoted(client.address.url)} DIR"
            )
    return retry(lambda: client.get(PROBE_NAME)).modified
