"""The policy itself. Sizes are bytes, durations seconds, and percentages fractions."""

from __future__ import annotations

from dataclasses import dataclass

from . import globs
from .units import DAY, GIB, KIB, MIB, MINUTE

NEVER = "never"
"""The codec of a rule whose files are not recompressed."""


@dataclass(frozen=True)
class StoreConfig:
    parity: float = 0.02
    pack_size: int = 64 * MIB
    commit_interval: float = 5.0


@dataclass(frozen=True)
class CacheConfig:
    decoded: int = 64 * MIB
    dirty: int = 32 * MIB
    disk: int = 4 * GIB


@dataclass(frozen=True)
class RemoteConfig:
    """For a store in a bucket."""

    upload_interval: float = 60.0
    poll_interval: float = 5.0
    timeout: float = 30.0
    lease: float = 60.0
    grace: float = 60 * MINUTE


@dataclass(frozen=True)
class IdleConfig:
    """When the daemon may work. `max_load` is per core."""

    quiet: float = 30.0
    max_pressure: float = 0.10
    max_load: float = 0.5
    on_battery: bool = False


@dataclass(frozen=True)
class Tier:
    """The first tier's age counts from the last write; a later one's, from the last read or write."""

    codec: str
    after: float


@dataclass(frozen=True)
class HotConfig:
    """A block in a slow codec moves back to `codec` once its file is read `reads` times `within` a span."""

    reads: int = 3
    within: float = DAY
    codec: str = "lzh"


@dataclass(frozen=True)
class DictionaryConfig:
    enabled: bool = True
    size: int = 256 * KIB
    count: int = 4


@dataclass(frozen=True)
class SnapshotConfig:
    """For how many hours, days and weeks a mount keeps a snapshot of each."""

    hourly: int = 0
    daily: int = 0
    weekly: int = 0


@dataclass(frozen=True)
class SimilarConfig:
    """Whether a block may be coded against the stored blocks that are most like it."""

    enabled: bool = True


@dataclass(frozen=True)
class Rule:
    """Pins the files that a glob matches to a codec, or to NEVER."""

    match: str
    codec: str

    def matches(self, path: bytes) -> bool:
        """Say whether the rule covers `path`, given from the volume's root with no leading slash."""
        return globs.matches(self.match, path)


@dataclass(frozen=True)
class Config:
    """The defaults are those of configs/default.yaml. A `scrub_interval` of 0 means never."""

    store: StoreConfig = StoreConfig()
    cache: CacheConfig = CacheConfig()
    idle: IdleConfig = IdleConfig()
    tiers: tuple[Tier, ...] = (Tier("lzh", 10 * MINUTE), Tier("ppm", 30 * DAY))
    hot: HotConfig = HotConfig()
    min_gain: float = 0.03
    dictionaries: DictionaryConfig = DictionaryConfig()
    scrub_interval: float = 30 * DAY
    rules: tuple[Rule, ...] = ()
    snapshots: SnapshotConfig = SnapshotConfig()
    similar: SimilarConfig = SimilarConfig()
    remote: RemoteConfig = RemoteConfig()
