"""Golden payloads: what released encoders wrote, which every later decoder must still read.

`python -m tests.codecs.goldens [CODEC...]` writes those that are missing, as golden/CODEC.CASE.bin
and, for blocks that have a base, golden/delta/CODEC.CASE.bin.
It never replaces one: an encoder may change freely, but a format only under a new codec id.
"""

import sys
from collections.abc import Callable
from pathlib import Path

from cfs import codecs
from cfs.codecs.training import train

from . import media_samples, samples

FOLDER = Path(__file__).with_name("golden")
DICTIONARY = FOLDER / "dictionary"


def _long() -> bytes:
    """Return over two default blocks, with long runs and a repeat further back than one block."""
    opening = samples.text(1500, "opening")
    return opening + samples.noise(300) + bytes(140_000) + b"abc" * 45_000 + opening + samples.table(600)


CASES: dict[str, Callable[[], bytes]] = {
    "text": lambda: samples.text(4000),
    "mixture": lambda: samples.mixture(12_000),
    "long": _long,
    "table": lambda: samples.table(9000),
    "x86": lambda: samples.machine_code(9000),
    "primed": lambda: samples.program(3000, "unseen"),
    "stereo": lambda: media_samples.header(44) + media_samples.recording(5000, channels=2) + bytes(5001),
    "24-bit": lambda: media_samples.recording(1500, 3, 3, "big")[4:],
    "8-bit": lambda: media_samples.recording(3000, 1, signed=False),
    "grey": lambda: media_samples.header(15) + media_samples.picture(70, 60),
    "colour": lambda: media_samples.picture(41, 40, channels=3, padding=1)[50:],
    "16-bit": lambda: media_samples.picture(50, 40, 2, order="big", signed=True)[1:],
    "chart": lambda: media_samples.chart(120, 90),
    "scan": lambda: media_samples.header(11) + media_samples.scan(25, 150),
    "fax": lambda: media_samples.scan(12, 150, "little"),
}
_PICTURES = ["grey", "colour", "16-bit", "chart"]
_MEDIA_CASES = {
    "sound": ["stereo", "24-bit", "8-bit"],
    "felics": _PICTURES,
    "calic": _PICTURES,
    "bilevel": ["scan", "fax"],
}


def _rewritten(base: bytes, new: bytes) -> tuple[bytes, bytes]:
    """Return a block with bytes replaced, inserted, dropped and moved both ways, and its base."""
    pieces = [new[:40], base[:3000], new[40:60], base[3020:5000], new[60:700], base[5000:7000], base[9000:]]
    return b"".join([*pieces, base[500:1500], new[700:]]), base


def _long_history() -> tuple[bytes, bytes]:
    """Return a block with many small edits, whose base is longer than a codec learns."""
    base = samples.text(300_000, "history")
    edits = (base[at : at + 1900] + b"%d" % at for at in range(0, 280_000, 2000))
    return b"".join(edits) + samples.text(20_000, "added"), base


DELTA_CASES: dict[str, Callable[[], tuple[bytes, bytes]]] = {
    "text": lambda: _rewritten(samples.text(12_000), samples.text(1000, "new")),
    "primed": lambda: _rewritten(samples.program(12_000, "old"), samples.program(1000, "new")),
    "table": lambda: _rewritten(samples.table(12_000), samples.table(3000, "new")),
    "noise": lambda: _rewritten(samples.noise(12_000), samples.noise(800, "new")),
    "part": lambda: (samples.text(9000)[777:8000], samples.text(9000)),
    "unlike": lambda: (samples.text(2000, "one"), samples.text(5000, "other")),
    "long": _long_history,
}
"""Each gives a block and its base."""
DELTAS = [(spec.name, case) for spec in codecs.SPECS.values() if spec.takes_base for case in DELTA_CASES]


def cases_of(name: str) -> list[str]:
    spec = codecs.spec_of(name)
    if spec.group == "media":
        return ["text", *_MEDIA_CASES[name]]
    cases = ["text", "mixture"] if spec.from_paper else ["text", "mixture", "long", "table", "x86"]
    return [*cases, "primed"] if spec.takes_dictionary else cases


def path_of(name: str, case: str) -> Path:
    return FOLDER / f"{name}.{case}.bin"


def delta_path_of(name: str, case: str) -> Path:
    return FOLDER / "delta" / f"{name}.{case}.bin"


def codec_for(name: str, case: str) -> codecs.Codec:
    return codecs.get(name, dictionary=DICTIONARY.read_bytes() if case == "primed" else None)


def write_missing(names: list[str]) -> None:
    if not DICTIONARY.exists():
        DICTIONARY.write_bytes(train([samples.program(3000, seed) for seed in range(60)], 8192))
    for name in names:
        for case in cases_of(name):
            path = path_of(name, case)
            if not path.exists():
                path.write_bytes(codec_for(name, case).encode(CASES[case]()))
                print(f"wrote {path}")
    for name, case in DELTAS:
        path = delta_path_of(name, case)
        if name in names and not path.exists():
            data, base = DELTA_CASES[case]()
            path.write_bytes(codec_for(name, case).encode_against(data, base, len(data)))
            print(f"wrote {path}")


if __name__ == "__main__":
    write_missing(sys.argv[1:] or codecs.names())
