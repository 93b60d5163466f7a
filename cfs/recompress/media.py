"""Which of the codecs for pictures and sound may stand in for a tier's own codec on a block."""

from __future__ import annotations

from .. import codecs

# A stand-in must not read much more slowly than its tier. `sound` and `felics` use prefix codes, as `lzh` does;
# `calic` and `bilevel` use a range coder, and outrun `ppm`. None comes near `lzss`, so its tiers have none.
_COLD = ("sound", "felics", "calic", "bilevel")
STAND_INS = {"lzh": ("sound", "felics"), "ppm": _COLD, "mix": _COLD}

# Tables in programs and databases look like samples too, but a tier's own codec makes them far smaller than
# their differences. On pictures and sound, the best model gains at most about this much over differences.
_MOST_GAIN = 1.75


def fitting(data: bytes, to_beat: float) -> set[str]:
    """Return the codecs for the kind of data that a block seems to be, if they may take under `to_beat` bytes."""
    likeness = codecs.recognise(data)
    names = {"sound", "felics", "calic"} if 0 < likeness.samples < _MOST_GAIN * to_beat else set()
    return names | {"bilevel"} if likeness.bilevel else names


def stand_ins(data: bytes, tier: str, to_beat: int) -> list[codecs.Spec]:
    """Return the codecs that are worth a try on a block, besides the codec called `tier`."""
    if tier not in STAND_INS:
        return []
    names = fitting(data, to_beat)
    return [codecs.SPECS[name] for name in STAND_INS[tier] if name in names]


def is_media(codec: int) -> bool:
    spec = codecs.SPECS.get(codecs.name_of(codec))
    return spec is not None and spec.group == "media"
