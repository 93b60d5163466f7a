"""File names and errors as text that is safe in a terminal, a log and JSON."""

import os
import shlex
from pathlib import Path

from . import buckets


def printable(name: bytes | str | os.PathLike[str]) -> str:
    r"""Return `name` with backslashes doubled, and each byte that can't be shown as `\xNN`."""
    if isinstance(name, Path) and (address := buckets.address_of(name)) and not buckets.is_unsent(name):
        return address.url
    pieces = []
    for character in os.fsencode(name).decode("utf-8", "surrogateescape"):
        if character == "\\":
            pieces.append("\\\\")
        elif character.isprintable():
            pieces.append(character)
        else:
            pieces.extend(f"\\x{byte:02x}" for byte in character.encode("utf-8", "surrogateescape"))
    return "".join(pieces)


def quoted(name: bytes | str | os.PathLike[str]) -> str:
    """Return `name` as one word of a command that is to be pasted into a shell."""
    text = printable(name)
    # Within $'...', a shell reads backslashes just as `printable` writes them.
    return "$'" + text.replace("'", "\\'") + "'" if "\\" in text else shlex.quote(text)


def describe(error: BaseException) -> str:
    """Return an error as one line for a user."""
    if isinstance(error, OSError) and error.strerror:
        named = isinstance(error.filename, str | bytes | os.PathLike)
        return f"{printable(error.filename)}: {error.strerror}" if named else error.strerror
    return str(error) or type(error).__name__


def count(number: int, noun: str) -> str:
    """Return "1 file" or "2,000 files"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
