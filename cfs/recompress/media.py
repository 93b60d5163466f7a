"""Letting a codec for pictures or sound stand in for a tier's own codec, on the blocks where that may pay."""

from __future__ import annotations

from .. import codecs

# A stand-in must not read much more slowly than its tier. `sound` and `felics` use prefix codes, as `lzh` does;
# `calic` and `bilevel` use a range coder, and outrun `ppm`. None comes near `lzss`, so its tiers have none.
_COLD = ("sound", "felics", "calic", "bilevel")
STAND_INS = {"lzh": ("sound", "felics"), "ppm": _COLD, "mix": _COLD}

# Tables in programs and databases look like samples too, but a tier's own codec makes them much smaller than
# their plain differences, which `codecs.recognise` estimates. So that estimate must be near the size to beat.
# It may be further off for smooth data, which a good model gains most on, and which `lzss` finds few repeats in.
_NEAR, _FAR = 1.2, 1.75
_SMOOTH = 0.75  # the estimate over the size in `lzss`

_CALIC_GAIN = 1.25  # `calic` is slow, so it is tried only where `felics` comes this near the size to beat


def fitting(data: bytes, to_beat: float) -> set[str]:
    """Return the codecs that may take fewer than `to_beat` bytes for a block, which for most blocks is none."""
    differences, is_bilevel = codecs.recognise(data)
    names = {"bilevel"} if is_bilevel else set()
    if 0 < differences < _FAR * to_beat and (
        differences < _NEAR * to_beat
        or not codecs.get("lzss").encode_within(data, int(differences / _SMOOTH))
    ):
        names |= {"sound", "felics", "calic"}
    return names


def best_stand_in(data: bytes, tier: str, most: int) -> tuple[codecs.Spec, bytes] | None:
    """Return the best codec that `tier` allows in its stead, and the payload, if that has at most `most` bytes."""
    allowed, best = STAND_INS.get(tier, ()), None
    names = fitting(data, most) if allowed and most > 0 else set()
    for name in allowed:
        if name not in names:
            continue
        payload = codecs.get(name).encode_within(data, int(most * _CALIC_GAIN) if name == "felics" else most)
        if payload is None and name == "felics":
            names.remove("calic")
        elif payload is not None and len(payload) <= most:
            best, most = (codecs.SPECS[name], payload), len(payload) - 1
    return best


def is_media(codec: int) -> bool:
    spec = codecs.SPECS.get(codecs.name_of(codec))
    return spec is not None and spec.group == "media"
