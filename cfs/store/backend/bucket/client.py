"""Requests to S3. Each is tried once and counted, and fails with one plain line that holds no key."""

from __future__ import annotations

import errno
import math
import os
import random
import re
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any, NamedTuple, TypeVar

from .... import buckets
from ....buckets import Address
from ....errors import CfsError, Unreachable
from ....text import quoted

T = TypeVar("T")

ABSENT = ""
"""In place of an ETag: the object must not exist."""
PATIENCE = 10.0
"""Seconds for which a request is tried again while a store is being opened."""

_SILENCE = 10  # seconds without a byte, after which a request counts as lost
_SMALL = 64 << 10  # bytes that go out at once, so that waiting for the reply is silence
_USUAL_RATE, _LEAST_RATE = 1 << 20, 8 << 10  # bytes a second that an upload is given time for
_STATUS = re.compile(r"status code: (\d{3})")
_CODE = re.compile(r"<Code>(\w+)</Code>")
_WRONG_KEYS = {"InvalidAccessKeyId", "SignatureDoesNotMatch", "InvalidToken", "ExpiredToken"}
_WRONG_REGION = {"PermanentRedirect", "AuthorizationHeaderMalformed", "IllegalLocationConstraintException"}

_requesters: set[int] = set()
"""The process that has made requests. A child that it forks inherits obstore's runtime without its threads."""


class Refused(Unreachable):
    """The server answered, and asking again will not help until somebody changes something."""


class Conflict(Exception):
    """A request's condition did not hold."""


class Fetched(NamedTuple):
    data: bytes
    etag: str
    modified: float
    """By the server's clock."""


def pause(failures: int) -> float:
    """Return the seconds to wait after so many failures in a row."""
    return min(4.0, 0.05 * 2.0 ** min(failures, 10)) * random.uniform(0.5, 1)


def retry(action: Callable[[], T], seconds: float = PATIENCE) -> T:
    """Repeat a request that fails, unless it is refused or `seconds` have passed."""
    deadline, failures = time.monotonic() + seconds, 0
    while True:
        try:
            return action()
        except Unreachable as error:
            failures += 1
            if isinstance(error, Refused) or time.monotonic() + (delay := pause(failures)) > deadline:
                raise
            time.sleep(delay)


class Client:
    """Names are from the store's prefix. Missing keys are an error only once a request is made."""

    def __init__(self, address: Address) -> None:
        self.address = address
        self.requests: Counter[str] = Counter()
        self.answered_at = -math.inf
        """When the server last did what it was asked."""
        self._variables = dict(os.environ)
        self._stores: dict[int, Any] = {}
        self._rate = float(_USUAL_RATE)
        self._lock = threading.Lock()

    def get(self, name: str, unless: str | None = None) -> Fetched:
        """Raise Conflict if the object's ETag is still `unless`."""

        def fetch(store: Any) -> Fetched:
            reply = store.get(name, options={"if_none_match": unless} if unless else {})
            facts = reply.meta
            return Fetched(bytes(reply.bytes()), facts["e_tag"] or "", facts["last_modified"].timestamp())

        return self._request("GET", name, fetch)

    def get_range(self, name: str, start: int, end: int) -> memoryview:
        """Return fewer bytes only at the object's end."""
        try:
            return memoryview(
                self._request("GET", name, lambda store: store.get_range(name, start=start, end=end))
            )
        except EOFError:
            return memoryview(b"")

    def put(self, name: str, data: bytes, over: str | None = None) -> str:
        """Return the new ETag. With `over`, raise Conflict unless that is the object's ETag."""
        mode = "overwrite" if over is None else {"e_tag": over} if over else "create"
        # obstore shows no progress, so an upload's time limit follows the speed of those before it.
        limit = 1 << math.ceil(math.log2(_SILENCE + len(data) / self._rate)) if len(data) > _SMALL else 0
        started = time.monotonic()
        try:
            reply = self._request(
                "PUT", name, lambda store: store.put(name, data, mode=mode, use_multipart=False), limit
            )
        except Unreachable:
            if limit and time.monotonic() >= started + limit:
                self._rate = max(_LEAST_RATE, self._rate / 4)
            raise
        if len(data) > _USUAL_RATE:
            self._rate = max(_LEAST_RATE, min(_USUAL_RATE, len(data) / (time.monotonic() - started) / 4))
        return str(reply["e_tag"] or "")

    def swap(self, name: str, data: bytes, over: str) -> str:
        """A conditional `put` that may be repeated after a lost reply. No other writer may put the same bytes."""
        try:
            return self.put(name, data, over)
        except Conflict:
            found = self.find(name)
        if found and found.data == data:
            return found.etag
        if (found.etag if found else ABSENT) == over:
            raise Unreachable(f"{self.address.url} is busy with another request")
        raise Conflict

    def find(self, name: str) -> Fetched | None:
        try:
            return self.get(name)
        except FileNotFoundError:
            return None

    def delete(self, name: str) -> None:
        try:
            self._request("DELETE", name, lambda store: store.delete(name))
        except FileNotFoundError:
            return

    def sizes(self, folder: str = "") -> dict[str, int]:
        """Return, by name, what lies directly in a folder. A folder in it has the size -1."""
        found = self._request("LIST", folder, lambda store: store.list_with_delimiter(folder or None))
        sizes = {item["path"]: item["size"] for item in found["objects"]}
        self.requests["LIST"] += len(sizes) // 1000  # a reply holds at most so many
        return sizes | dict.fromkeys(found["common_prefixes"], -1)

    def _request(self, method: str, name: str, action: Callable[[Any], T], limit: int = 0) -> T:
        store = self._store(limit)
        from obstore import exceptions

        with self._lock:
            self.requests[method] += 1
        try:
            result = action(store)
        except (exceptions.PreconditionError, exceptions.AlreadyExistsError, exceptions.NotModifiedError):
            self.answered_at = time.monotonic()
            raise Conflict from None
        except (exceptions.BaseError, OSError) as error:
            raise self._explain(method, name, str(error)) from None
        self.answered_at = time.monotonic()
        return result

    def _explain(self, method: str, name: str, text: str) -> Exception:
        """Only the status and the code are taken from the reply: the rest may quote the request's keys."""
        url, server = self.address.url, self.address.endpoint or "Amazon S3"
        status = int(found[1]) if (found := _STATUS.search(text)) else 0
        code = found[1] if (found := _CODE.search(text)) else ""
        if code == "NoSuchBucket":
            return Refused(f"there is no bucket {self.address.bucket} at {server}; make it first")
        if status == 404:
            return FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), f"{url}/{name}")
        if status == 416:
            return EOFError()
        if code in _WRONG_KEYS or status in (401, 403):
            self._stores = {}  # the profile may have new keys by the next time
            if code in _WRONG_KEYS or status == 401:
                return Refused(f"{server} does not accept the keys for {url} ({code or status}); check them")
            if method in ("PUT", "DELETE"):
                return Refused(
                    f"these keys may not write to {url}; to read it: cfs mount -o ro {quoted(url)} DIR"
                )
            return Refused(f"these keys may not read {url} ({code or status})")
        if code in _WRONG_REGION or "redirect without LOCATION" in text:
            return Refused(f"the bucket {self.address.bucket} is in another region; set AWS_REGION")
        if status == 501 or (
            400 <= status < 500 and status not in (408, 409, 429) and code != "RequestTimeout"
        ):
            return Refused(f"{server} refuses a {method} in {url} ({code or status})")
        cause = f"it answers {status}" if status else "no answer came"
        if "certificate" in text.lower():
            cause = "its certificate is not trusted"
        return Unreachable(f"{url} can't be reached at {server}: {cause}")

    def _store(self, limit: int) -> Any:
        """Return obstore's client whose requests may take `limit` seconds, or any time so long as bytes come."""
        if _requesters - {os.getpid()}:
            raise Refused("a bucket can't be used after a fork from a process that used one; use spawn")
        with self._lock:
            store = self._stores.get(limit) or self._stores.setdefault(
                limit, _connect(self.address, self._variables, limit)
            )
        _requesters.add(os.getpid())
        return store


def _connect(address: Address, variables: Mapping[str, str], limit: int) -> Any:
    try:
        from obstore.exceptions import BaseError
        from obstore.store import S3Store
    except ImportError:
        newer = " and Python 3.11" if sys.version_info < (3, 11) else ""
        raise Refused(
            f"a store in a bucket needs the s3 extra{newer}; in cfs's checkout: pip install '.[s3]'"
        ) from None
    options: Any = {"allow_http": address.endpoint.startswith("http:"), "timeout": f"{limit or 3600}s"}
    if not limit:
        options["read_timeout"] = f"{_SILENCE}s"
    try:
        settings: Any = _settings(address, variables)
        return S3Store(
            address.bucket,
            prefix=address.prefix or None,
            client_options=options,
            retry_config={"max_retries": 0, "retry_timeout": timedelta(0)},
            **settings,
        )
    except CfsError as error:
        raise Refused(str(error)) from None
    except (BaseError, ValueError):
        raise Refused(f"the AWS_* settings for {address.url} are not valid") from None


def _settings(address: Address, environment: Mapping[str, str]) -> dict[str, Any]:
    """Keys are always given, so that obstore never looks for them at a metadata address."""
    profile, variables = (
        buckets.profile(environment),
        {name.lower(): value for name, value in environment.items()},
    )
    source = variables if variables.get("aws_access_key_id") else profile
    keys = {name: source.get(f"aws_{name}", "").strip() for name in ("access_key_id", "secret_access_key")}
    if not all(keys.values()):
        raise CfsError(
            f"there are no keys for {address.url}; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE"
        )
    if token := source.get("aws_session_token", "").strip():
        keys["session_token"] = token
    region = variables.get("aws_region") or variables.get("aws_default_region") or profile.get("region")
    if not all(value.isascii() and value.isprintable() for value in (*keys.values(), region or "")):
        raise CfsError(f"the keys or the region for {address.url} have a character that can't be in them")
    endpoint = {"endpoint": address.endpoint} if address.endpoint else {}
    return {**keys, **endpoint, "region": region or "us-east-1", "disable_bulk_delete": True}
