"""The request loop. One thread serves requests in order, and hands those that would wait to others."""

from __future__ import annotations

import errno
import functools
from concurrent.futures import ThreadPoolExecutor

from ...codecs import Bytes
from ...errors import refusal
from ...volume import WouldBlock
from ..drivers import errno_of, trace
from ._channel import Channel, Request
from .handlers import Handler, Handlers
from .protocol import OPERATIONS, Operation

_THREADS = 32  # they mostly wait: for a sync, an encoder or a decoder
_NATIVE_OPENS = 0
_ON_OPEN_FILES = {
    "READ",
    "WRITE",
    "FLUSH",
    "FSYNC",
    "RELEASE",
    "READDIR",
    "READDIRPLUS",
    "FSYNCDIR",
    "RELEASEDIR",
}
"""A descriptor may be handed to another user, and the kernel makes some of these in nobody's name."""


class Loop:
    def __init__(self, channel: Channel, handlers: Handlers, only_for: set[int] | None, debug: bool) -> None:
        """With `only_for`, all other users are turned away."""
        self._channel = channel
        self._interrupts = handlers.interrupts
        self._table: dict[int, Handler] = {_NATIVE_OPENS: handlers.opening.count_opens}
        for opcode, operation in OPERATIONS.items():
            serve = _bind(operation, handlers.find(operation.name.lower()) or _unsupported)
            if only_for and operation.is_answered and operation.name not in _ON_OPEN_FILES:
                serve = functools.partial(_restricted, serve, only_for)
            self._table[opcode] = functools.partial(_traced, serve) if debug else serve
        self._unknown: Handler = functools.partial(_traced, _unsupported) if debug else _unsupported

    def run(self) -> None:
        """Return once the mount is gone or the channel is stopped, and each request has its reply."""
        exchange, find, unknown = self._channel.exchange, self._table.get, self._unknown
        unanswered = {opcode for opcode, operation in OPERATIONS.items() if not operation.is_answered}
        unique = code = 0
        payload: Bytes | None = None
        with ThreadPoolExecutor(_THREADS, "request") as pool:
            while request := exchange(unique, code, payload or b""):
                opcode = request.opcode
                unique, code, payload = 0 if opcode in unanswered else request.unique, 0, None
                try:
                    payload = find(opcode, unknown)(request)
                except WouldBlock:
                    unique = 0
                    self._interrupts.begin(request.unique)
                    pool.submit(self._serve_waiting, request)
                except Exception as error:  # whatever it is, the mount lives on
                    code = errno_of(error, _name(opcode).lower())
            self._interrupts.interrupt_all()

    def _serve_waiting(self, request: Request) -> None:
        try:
            with self._interrupts.serving(request.unique):
                code, payload = 0, self._table[request.opcode](request, wait=True)
        except Exception as error:
            code, payload = errno_of(error, _name(request.opcode).lower()), None
        if request.unique:
            self._channel.reply(request.unique, code, payload or b"")


def _bind(operation: Operation, handler: Handler) -> Handler:
    """Return a function that takes a request apart, and gives the handler its fields and then its names."""
    layout, names = operation.layout, operation.names
    if not layout:
        if not names:
            return handler
        return lambda request, **wait: handler(request, *request.body.split(b"\0", names)[:names], **wait)
    unpack, size = layout.unpack_from, layout.size
    if not names:
        return lambda request, **wait: handler(request, *unpack(request.body), **wait)
    return lambda request, **wait: handler(
        request, *unpack(request.body), *request.body[size:].split(b"\0", names)[:names], **wait
    )


def _unsupported(request: Request, *_: object) -> None:
    """The kernel then does without this kind of request, and sends no more of it."""
    raise refusal(errno.ENOSYS)


def _restricted(serve: Handler, users: set[int], request: Request, **wait: bool) -> Bytes | None:
    if request.uid not in users:
        raise refusal(errno.EACCES)
    return serve(request, **wait)


def _traced(serve: Handler, request: Request, **wait: bool) -> Bytes | None:
    try:
        payload = serve(request, **wait)
    except OSError as error:
        trace.info("%s -> %s", _describe(request), errno.errorcode.get(error.errno or 0, "EIO"))
        raise
    trace.info("%s -> %d bytes", _describe(request), len(payload or b""))
    return payload


def _name(opcode: int) -> str:
    return OPERATIONS[opcode].name if opcode in OPERATIONS else f"OPCODE_{opcode}"


def _describe(request: Request) -> str:
    words = [f"{_name(request.opcode)} node={request.node} pid={request.pid}"]
    _, layout, names, _ = OPERATIONS.get(request.opcode, Operation(""))
    if layout:
        fields = [name for name, code in layout.fields.items() if not code.endswith("x")]
        words += [
            f"{name}={value}" for name, value in zip(fields, layout.unpack_from(request.body), strict=True)
        ]
    words += map(repr, request.body[layout.size if layout else 0 :].split(b"\0", names)[:names])
    return " ".join(words + [f"size={len(request.data)}"] * bool(request.data))
