"""Which codec a block should have now, and when that next changes."""

from __future__ import annotations

import functools
from collections.abc import Set
from dataclasses import dataclass
from typing import NamedTuple

from .. import codecs
from ..config import Config
from ..config.policy import NEVER
from ..store.model import FAST_CODECS, POLICY_XATTR, ROOT, BlockRef, FileBlock, Inode
from ..store.store import Paths, Store

_FIRST_MEDIA_ID, _FIRST_PAPER_ID = 6, 32
_FIRST_PAPER_BIT, _FIRST_MEDIA_BIT = (
    16,
    48,
)  # stored, so fixed; no bit may pass 62, as the index's numbers are signed
_RANKS = {"raw": 0, "lzss": 1, "lzss-max": 2, "lzh": 3, "ppm": 5, "mix": 6}
_RANKS |= {
    "sound": 3,
    "felics": 3,
    "calic": 5,
    "bilevel": 5,
}  # as the fastest tier that each may stand in for
_PAPER_RANK = 4
SEARCHED = 1
"""The bit by which a block remembers that bases were sought for it. No codec has it."""
_SMALL_BLOCK = 4096
_FOLD_AFTER = 600  # seconds, where the policy has no tier to go by


@dataclass(frozen=True)
class Orders:
    """What a user asks beyond the policy."""

    now: bool = False
    """Don't wait for blocks to settle."""
    codec: str | None = None
    retrain: bool = False


class FilePolicy(NamedTuple):
    pinned: str | None
    last_used: float
    hot_until: float
    folds_at: float


class Step(NamedTuple):
    codec: codecs.Spec
    needs_gain: bool
    """Not so for a move to a faster codec, or away from a dictionary that must go."""
    needs_bases: bool = False
    """Whether it is worth taking only if bases are found."""
    fast_bases: bool = False
    """Whether its bases must be in fast codecs too."""


class Verdict(NamedTuple):
    step: Step | None = None
    next_look: float | None = None


def rank(codec: int) -> int:
    """Order codecs from fast to dense."""
    return _RANKS.get(codecs.name_of(codec), _PAPER_RANK)


def is_incompressible(ref: BlockRef) -> bool:
    """A small block that is stored raw may only be too short to learn from, which a dictionary mends."""
    return ref.codec == codecs.RAW and ref.size >= _SMALL_BLOCK


def attempt_bit(codec: codecs.Spec, primed: bool) -> int:
    """Return the bit by which a block remembers an attempt. The usual codecs get low ones, which store short."""
    if codec.group == "media":
        return 1 << _FIRST_MEDIA_BIT + codec.id - _FIRST_MEDIA_ID
    return 1 << (_FIRST_PAPER_BIT + codec.id - _FIRST_PAPER_ID if codec.from_paper else 2 * codec.id + primed)


class Policy:
    """It caches paths and xattrs, so it should serve one pass and then be dropped."""

    def __init__(self, store: Store, config: Config, orders: Orders, dictionaries: Set[int]) -> None:
        """`dictionaries` are those that blocks may use."""
        self._hints = store.hints()
        self._is_fast = store.is_fast
        self._config = config
        self._orders = orders
        self._dictionaries = dictionaries
        self._paths = Paths(store.tree())
        self._has_xattrs = store.facts().has_pins
        self._xattr = functools.lru_cache(4096)(lambda ino: store.tree().xattr(ino, POLICY_XATTR))

    def of_file(self, inode: Inode) -> FilePolicy:
        usage, hot = self._hints.usage(inode.ino), self._config.hot
        last_used = max(inode.ctime / 1e9, usage.last if usage else 0)
        hot_until = usage.last + hot.within if usage and usage.reads >= hot.reads else 0
        return FilePolicy(self._pin(inode.ino), last_used, hot_until, self.folds_at(inode))

    def folds_at(self, inode: Inode) -> float:
        """Return when a file has been left alone for long enough to fold its patches."""
        tiers = self._config.tiers
        return 0 if self._orders.now else inode.ctime / 1e9 + (tiers[0].after if tiers else _FOLD_AFTER)

    def of_block(self, file: FilePolicy, block: FileBlock, now: float) -> Verdict:
        ref = block.ref
        if block.patches and now < file.folds_at:
            return Verdict(next_look=file.folds_at)
        if not ref.pack:
            return Verdict()
        name, is_named, next_look = self._target(file, block, now)
        step = self._step(codecs.spec_of(name), is_named, block) if name else None
        is_outdated = ref.dictionary and ref.dictionary not in self._dictionaries
        if self._orders.retrain and (is_outdated or (ref.base and not self._config.similar.enabled)):
            step = Step(step.codec if step else codecs.spec_of(codecs.name_of(ref.codec)), needs_gain=False)
        if not name:
            return Verdict(step, next_look)
        target = codecs.spec_of(name)
        step = step or self._search(target, block)
        if target.id in FAST_CODECS and (is_named or now < file.hot_until):
            if ref.base and not self._is_fast(ref):
                step = Step(target, needs_gain=False)
            step = step and step._replace(fast_bases=True)
        return Verdict(step, next_look)

    def of_orphan(self, file: FilePolicy, block: FileBlock, now: float) -> Step | None:
        """Return the step for a base that no file uses, by a file that needs it.

        Only an order makes it faster, or two such files would pull it to and fro.
        """
        step = self.of_block(file, block, now).step
        is_faster = step and rank(step.codec.id) < rank(block.ref.codec)
        return None if is_faster and not self._orders.codec else step

    def kept_bases(self, ref: BlockRef, step: Step) -> tuple[int, ...]:
        is_undone = self._orders.retrain and not self._config.similar.enabled
        return ref.bases if step.codec.takes_base and not is_undone else ()

    def _search(self, target: codecs.Spec, block: FileBlock) -> Step | None:
        """Return the step for a block that has its codec already, but that bases were never sought for."""
        ref = block.ref
        if ref.base or block.tried & SEARCHED or not (self._config.similar.enabled and target.takes_base):
            return None
        own = codecs.SPECS.get(codecs.name_of(ref.codec))
        is_denser = own and own.takes_base and rank(own.id) > rank(target.id)
        return Step(own if own and is_denser else target, needs_gain=True, needs_bases=True)

    def _pin(self, ino: int) -> str | None:
        """The nearest xattr counts, and then the first rule."""
        if self._has_xattrs:
            for holder in [*(holder for holder, _ in self._paths.chain(ino)), ROOT]:
                value = (self._xattr(holder) or b"").decode("latin-1")
                if value == NEVER or value in codecs.SPECS:
                    return value
        if self._config.rules:
            path = self._paths.of(ino)
            return next((rule.codec for rule in self._config.rules if rule.matches(path)), None)
        return None

    def _target(
        self, file: FilePolicy, block: FileBlock, now: float
    ) -> tuple[str | None, bool, float | None]:
        """Return a codec, whether it is wanted even if the block has a denser one, and when to look again."""
        tiers, hot, ref = self._config.tiers, self._config.hot, block.ref
        if file.pinned == NEVER:
            return None, False, None
        if self._orders.codec:
            return self._orders.codec, True, None
        settles = ref.written + (tiers[0].after if tiers else 0)
        if now < settles and not self._orders.now:
            return None, False, settles
        if file.pinned:
            return file.pinned, True, None
        if now < file.hot_until and ref.codec not in FAST_CODECS:
            return hot.codec, True, file.hot_until
        is_searched = block.tried & SEARCHED or not self._config.similar.enabled
        if not tiers or (is_incompressible(ref) and block.tried and is_searched):
            return None, False, None
        if now < file.hot_until:
            is_fast = codecs.spec_of(tiers[0].codec).id in FAST_CODECS
            return tiers[0].codec if is_fast else hot.codec, False, file.hot_until
        reached = [tiers[0], *(tier for tier in tiers[1:] if now >= file.last_used + tier.after)]
        ahead = [
            tier for tier in tiers[len(reached) :] if rank(codecs.spec_of(tier.codec).id) >= rank(ref.codec)
        ]
        ahead = [tier for tier in ahead if tier.codec != codecs.name_of(ref.codec)]
        return reached[-1].codec, False, file.last_used + ahead[0].after if ahead else None

    def _step(self, codec: codecs.Spec, is_named: bool, block: FileBlock) -> Step | None:
        ref = block.ref
        primed = codec.takes_dictionary and bool(self._dictionaries)
        if codec.id == ref.codec and (ref.dictionary or not primed):
            return None
        if block.tried & attempt_bit(codec, primed) and not self._orders.retrain:
            return None
        is_faster = rank(codec.id) < rank(ref.codec)
        if is_faster and not is_named:
            return None
        # The papers' codecs are chosen for what they are, not for what they save.
        is_for_study = is_named and (codec.from_paper or rank(ref.codec) == _PAPER_RANK)
        return Step(codec, needs_gain=not (is_faster or is_for_study))
