"""A store's policy, and reading it from YAML. docs/configuration.md describes every key."""

from __future__ import annotations

import os

from .errors import ConfigError
from .policy import (
    CacheConfig,
    Config,
    DictionaryConfig,
    HotConfig,
    IdleConfig,
    RemoteConfig,
    Rule,
    SnapshotConfig,
    StoreConfig,
    Tier,
)
from .source import path_of, read_text

__all__ = [
    "CacheConfig",
    "Config",
    "ConfigError",
    "DictionaryConfig",
    "HotConfig",
    "IdleConfig",
    "RemoteConfig",
    "Rule",
    "SnapshotConfig",
    "StoreConfig",
    "Tier",
    "load",
    "parse",
    "path_of",
    "read_text",
]


def load(source: str | os.PathLike[str]) -> Config:
    """Return the policy in a file, or the shipped one called `source`."""
    return parse(read_text(source), os.fspath(source))


def parse(text: str, origin: str | os.PathLike[str]) -> Config:
    """Return the policy that `text` describes. Errors name it as `origin`."""
    # Imported late: most commands read no policy, and need not wait for PyYAML to load.
    from .document import read_document
    from .schema import CONFIG

    return read_document(text, os.fspath(origin), CONFIG)
