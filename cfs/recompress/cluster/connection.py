"""The connection to a Dask scheduler. Every failure of it becomes one plain line."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import pickle
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from typing import Any, TypeVar

from ... import __version__
from ...buckets import Address
from ...errors import CfsError
from ...text import describe, printable
from . import tasks

log = logging.getLogger(__name__)

Item = TypeVar("Item")

_CONNECT_TIME = 10  # seconds
_NO_WORKERS = 60.0  # seconds for which a cluster may have none
_STEP = 0.5  # seconds between looks at the cluster, while a result is awaited
_QUEUED = 3  # tasks for each of its threads, so that a slow one leaves no thread idle
_KEPT = "what was done is kept"


class Cluster:
    def __init__(self, address: str) -> None:
        try:
            import distributed
        except ImportError:
            raise CfsError(
                "--scheduler needs the dask extra; in cfs's checkout: pip install '.[dask]'"
            ) from None
        # Dask logs tracebacks for what we report ourselves, and warns of every large task.
        for name in ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        warnings.filterwarnings("ignore", module=r"distributed\b")
        connect: Any = distributed.Client
        self._name = printable(address)
        try:
            if not address.strip():  # Dask would look for a scheduler elsewhere
                raise ValueError("the address is empty")
            self._client = connect(address, timeout=_CONNECT_TIME, set_as_default=False)
        except Exception as error:
            cause = "it does not answer" if isinstance(error, OSError) else describe(error)
            raise CfsError(f"there is no Dask scheduler at '{self._name}': {cause}") from None
        self._shared: tuple[bytes, Any] = (b"", None)
        self.shares_bucket = False
        """Whether the workers read and write the bucket themselves."""

    def close(self) -> None:
        with contextlib.suppress(Exception):
            self._client.close(timeout=1)

    def meet_workers(self, address: Address | None) -> None:
        """Check that they have this cfs, and see whether they can use a store's bucket."""
        self.threads()
        try:
            answers = list(self._client.run(tasks.introduce, address).values())
        except Exception as error:
            raise self._failure(error) from None
        if others := {version for version, _ in answers} - {__version__}:
            raise CfsError(
                f"a worker has cfs {min(others)}, and this is {__version__}; install the same on all"
            )
        if problem := next((problem for _, problem in answers if problem), ""):
            log.warning(
                "all data goes through this machine, since a worker can't use the bucket: %s", problem
            )
        self.shares_bucket = bool(address and not problem)

    def threads(self) -> int:
        """Return how many tasks it can run at once, waiting a while for a first worker."""
        started = time.monotonic()
        is_told = False
        while True:
            try:
                if count := sum(self._client.nthreads().values()):
                    return int(count)
            except Exception as error:
                raise self._failure(error) from None
            if time.monotonic() > started + _NO_WORKERS:
                raise CfsError(f"the Dask scheduler at {self._name} has no workers; {_KEPT}")
            if not is_told and time.monotonic() > started + 2:
                log.warning("waiting for a Dask worker to join %s", self._name)
                is_told = True
            time.sleep(0.1)

    def in_order(
        self,
        function: Callable[..., object],
        dictionaries: tasks.Dictionaries,
        items: Iterable[tuple[Item, object]],
    ) -> Generator[tuple[Item, Any], None, None]:
        """Yield each item with what `function` made of its task. Closing it cancels those that are under way."""
        running: deque[tuple[Item, Any]] = deque()

        def oldest() -> tuple[Item, Any]:
            result = self._result(running[0][1])
            return running.popleft()[0], result

        try:
            most = _QUEUED * self.threads()
            for place, (item, task) in enumerate(items):
                arguments = (__version__, function, self._share(dictionaries), pickle.dumps(task))
                running.append((item, self._submit(tasks.run, *arguments, priority=-place)))
                while len(running) >= most:
                    yield oldest()
                    most = _QUEUED * self.threads()
            while running:
                yield oldest()
        finally:
            with contextlib.suppress(Exception):
                if running:
                    self._client.cancel([future for _, future in running])

    def _share(self, dictionaries: tasks.Dictionaries) -> Any:
        """As a task's result, they reach each worker once, and are made again if all that had them are lost."""
        if (data := pickle.dumps(dictionaries)) != self._shared[0]:
            self._shared = data, self._submit(bytes, data)
        return self._shared[1]

    def _submit(self, function: Callable[..., object], *arguments: object, priority: int = 0) -> Any:
        try:
            return self._client.submit(function, *arguments, pure=False, priority=priority)
        except Exception as error:
            raise self._failure(error) from None

    def _result(self, future: Any) -> Any:
        """Dask itself gives a lost worker's tasks to another."""
        while True:
            try:
                return pickle.loads(future.result(_STEP) if not future.done() else future.result())
            except (TimeoutError, asyncio.TimeoutError) as error:
                if future.done() and future.status == "error":
                    raise self._failure(error) from None
                self.threads()
            except (Exception, CancelledError) as error:
                raise self._failure(error) from None

    def _failure(self, error: BaseException) -> CfsError:
        if isinstance(error, ModuleNotFoundError) or "deserializ" in str(error):
            return CfsError(
                "the Dask scheduler and each worker need cfs; in its checkout: pip install '.[dask]'"
            )
        if isinstance(error, CfsError):
            return CfsError(f"on a Dask worker: {error}; {_KEPT}")
        if self._client.status != "running" or isinstance(error, OSError | CancelledError):
            return CfsError(f"the Dask scheduler at {self._name} is gone; {_KEPT}")
        cause = describe(error).splitlines()[0]
        return CfsError(f"a task failed on the Dask cluster ({type(error).__name__}: {cause}); {_KEPT}")
