"""The name of a store in a bucket, and the AWS settings that lead to it.

On each machine such a store has a home: a folder for its index, lock, socket, cache and unsent packs. The home's path
spells out the address, so the rest of cfs names every store by a path, and needs no file to tell the two kinds apart.
"""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

from .errors import CfsError

UNSENT = "+unsent-"
"""Comes between a home's name and a time, in the name of a folder with changes that could not be sent."""

_URL = re.compile(r"s3:/{1,2}(.*)", re.DOTALL)  # Path("s3://a") has only one slash
_BUCKET = re.compile(r"[A-Za-z0-9][\w.-]{0,254}", re.ASCII)
_HOME = re.compile(r"/s3\+([^/]*)/([^/]+)/@([^/+]*)(\+unsent-[^/]+)?$")
_LONGEST_NAME = 220  # characters, which leaves room for UNSENT and a time


class Address(NamedTuple):
    endpoint: str
    """Empty for Amazon's own."""
    bucket: str
    prefix: str

    @property
    def url(self) -> str:
        return f"s3://{self.bucket}/{self.prefix}".rstrip("/")


def is_url(name: str | os.PathLike[str]) -> bool:
    return bool(_URL.match(os.fspath(name)))


def home_of(url: str | os.PathLike[str]) -> Path:
    """Return the home of the store that a URL names, at the endpoint that the AWS settings give."""
    bucket, _, prefix = _URL.sub(r"\1", os.fspath(url)).partition("/")
    prefix = prefix.strip("/")
    if not _BUCKET.fullmatch(bucket):  # it is not shown, since it may hold keys
        raise CfsError("a store in a bucket is named s3://BUCKET/PREFIX, with no host, port or keys")
    if not prefix.isprintable() or (prefix and {"", ".", ".."} & set(prefix.split("/"))):
        raise CfsError(f"the prefix {prefix!r} has a part that is empty, `.`, `..` or not printable")
    name = "@" + quote(prefix, safe="")
    if len(name) > _LONGEST_NAME:
        raise CfsError(f"the prefix {prefix!r} is too long; choose a shorter one")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return Path(os.path.realpath(cache / "cfs")) / f"s3+{quote(endpoint(), safe='')}" / bucket / name


def address_of(store: Path) -> Address | None:
    """Return the bucket whose home a path is, or whose unsent changes it holds."""
    match = _HOME.search(os.fspath(store))
    return Address(unquote(match[1]), match[2], unquote(match[3])) if match else None


def is_unsent(store: Path) -> bool:
    return UNSENT in store.name


def require_local(name: str | os.PathLike[str], what: str) -> None:
    if is_url(name):
        raise CfsError(f"{what} must be a folder on this machine; only a store can be in a bucket")


def profile(environment: Mapping[str, str]) -> dict[str, str]:
    """Return the chosen AWS profile's settings. Those in the credentials file count over those in the config file."""
    import configparser

    name = environment.get("AWS_PROFILE") or environment.get("AWS_DEFAULT_PROFILE") or "default"
    settings: dict[str, str] = {}
    for variable, usual, sections in (
        ("AWS_CONFIG_FILE", "~/.aws/config", [f"profile {name}", *["default"] * (name == "default")]),
        ("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials", [name]),
    ):
        path = os.path.expanduser(environment.get(variable) or usual)
        parser = configparser.RawConfigParser(strict=False)
        try:
            parser.read(path, encoding="utf-8")
        except (configparser.Error, UnicodeDecodeError):  # their messages quote the line, which may be a key
            raise CfsError(f"{path} is not a valid AWS profile file") from None
        for section in filter(parser.has_section, sections):
            settings |= parser[section]
    return settings


def endpoint() -> str:
    """Return the one that the AWS settings give, or nothing for Amazon's own."""
    named = (os.environ.get(name) for name in ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"))
    url = (next(filter(None, named), None) or profile(os.environ).get("endpoint_url", "")).strip().rstrip("/")
    try:
        parts = urlsplit(url)
        is_sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_sound = False
    if url and not (is_sound and re.fullmatch(r"[\w.:/\[\]~-]+", url, re.ASCII)):
        raise CfsError("the S3 endpoint must look like https://HOST or http://HOST:PORT, with no keys in it")
    return url
