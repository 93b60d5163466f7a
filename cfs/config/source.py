"""Finds a policy by path or by name, and decodes it however an editor saved it."""

from __future__ import annotations

import codecs
import os
import re
from pathlib import Path

from .errors import ConfigError, nearest
from .units import MIB

SHIPPED = ("default", "speed", "archive")
# In a checkout this is a link to configs/; a built package holds the files themselves.
_SHIPPED_FOLDER = Path(__file__).with_name("shipped")
_MAX_BYTES = MIB

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def path_of(source: str | os.PathLike[str]) -> str:
    """Return the absolute path of a policy that is given by path or by name."""
    name = os.fspath(source)
    return os.path.abspath(_SHIPPED_FOLDER / f"{name}.yaml" if name in SHIPPED else os.path.expanduser(name))


def read_text(source: str | os.PathLike[str]) -> str:
    """Return the text of a file, or of the shipped policy called `source`, with no BOM and plain newlines."""
    name = os.fspath(source)
    try:
        with open(path_of(name), "rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        found = nearest(Path(name).stem, SHIPPED)
        hint = f"did you mean the shipped policy {found!r}?" if found else _how_to_name()
        raise ConfigError(f"can't read the policy {name}: {error.strerror}; {hint}") from None
    if len(raw) > _MAX_BYTES:
        raise ConfigError(f"{name} is over 1 MiB, too large to be a policy; {_how_to_name()}")
    return re.sub(r"\r+\n?", "\n", _decode(raw, name)).lstrip("\ufeff")


def _how_to_name() -> str:
    return f"give a YAML file, or one of {', '.join(SHIPPED)}"


def _decode(raw: bytes, name: str) -> str:
    encoding = _encoding_of(raw)
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding).count("\n") + 1
        raise ConfigError(
            f"{name}, line {line}: byte 0x{raw[error.start]:02x} is not {encoding.upper()} text; "
            "save the file as UTF-8"
        ) from None


def _encoding_of(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # With no mark, YAML tells UTF-16 by the zero half of the first character, which is ASCII.
    if raw[:1] == b"\0":
        return "utf-16-be"
    return "utf-16-le" if raw[1:2] == b"\0" else "utf-8"
