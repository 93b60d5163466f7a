"""The papers' codecs against the papers: worked examples, options and published figures."""

from __future__ import annotations

import hashlib
import zlib
from collections import Counter, defaultdict
from fractions import Fraction
from pydoc_data.topics import topics
from statistics import fmean

import pytest

from cfs import codecs
from tools.benchmarks import BenchError, data, papers

pytestmark = pytest.mark.once
TEXT = "".join(topics.values()).encode("ascii", "ignore")[:100_000]
NAMES = [name for name, spec in codecs.SPECS.items() if spec.from_paper]

Field = tuple[int, int]  # a value and its width in bits
Step = tuple[int, int, int]  # what the range coder is given: start, count, total


def noise(size: int) -> bytes:
    return hashlib.shake_128(b"noise").digest(size)


def round_trip(name: str, content: bytes, **options: int) -> bytes:
    """Return the payload, which a codec with default options must be able to decode."""
    payload = codecs.get(name, dictionary=None, **options).encode(content)
    assert codecs.get(name).decode(payload, len(content)) == content
    return payload


def pack(*fields: Field) -> bytes:
    bits = "".join(f"{value:0{width}b}"[::-1] for value, width in fields if width)
    return int("0" + bits[::-1], 2).to_bytes((len(bits) + 7) // 8, "little")


def gamma(value: int) -> Field:
    magnitude = value.bit_length() - 1
    return (value - (1 << magnitude)) << magnitude + 1 | (1 << magnitude) - 1, 2 * magnitude + 1


def header(name: str, **options: int) -> bytes:
    return pack(*(gamma(options.get(o.name, o.standard) + 1) for o in codecs.SPECS[name].options))


def calgary(*names: str) -> dict[str, bytes]:
    try:
        return data.calgary(names)
    except BenchError as error:
        pytest.skip(str(error))


def range_codes(stream: bytes, steps: list[Step]) -> bool:
    """Whether `stream` lies in the interval that the range coder narrows down to by `steps`."""
    low, width, bits = 0, 2**64 - 1, 64
    for start, count, total in steps:
        low, width = low + width // total * start, width // total * count
        if width < 2**32:
            low, width, bits = low << 32, width << 32, bits + 32
    return low <= int.from_bytes(stream.ljust(bits // 8, b"\0"), "big") < low + width


def ppm_steps(
    text: bytes, method: str, order: int, exclusion: int, update_exclusion: int
) -> list[list[Step]]:
    """Return each byte's steps, straight from the definitions, with counts never scaled."""
    counts: dict[bytes, Counter[int]] = defaultdict(Counter)
    steps: list[list[Step]] = []
    for at, byte in enumerate(text):
        steps.append([])
        contexts = [counts[text[at - length : at]] for length in range(min(order, at), -1, -1)]
        excluded: set[int] = set()
        for tried, seen in enumerate(contexts, 1):
            weights = {b: {"b": n - 1, "d": 2 * n - 1}.get(method, n) for b, n in seen.items()}
            weights = {b: weight for b, weight in weights.items() if weight and b not in excluded}
            predicted, escape = sum(weights.values()), 1 if method == "a" else len(seen)
            if byte in weights:
                start = sum(list(weights.values())[: list(weights).index(byte)])
                steps[-1].append((start, weights[byte], predicted + escape))
                contexts = contexts[:tried] if update_exclusion else contexts
                break
            if predicted:
                steps[-1].append((predicted, escape, predicted + escape))
                excluded.update(weights if exclusion else ())
        else:
            steps[-1].append((byte - sum(b < byte for b in excluded), 1, 256 - len(excluded)))
        for seen in contexts:
            seen[byte] += 1
    return steps


def ppm_takes(steps: list[list[Step]], text: bytes, method: str, **options: int) -> bool:
    """Whether the codec codes `text` in exactly these steps."""
    name = f"ppm-{method}"
    payload = round_trip(name, text, count_bits=23, **options)
    stream = payload.removeprefix(header(name, count_bits=23, **options))
    return range_codes(stream, [step for of_byte in steps for step in of_byte])


@pytest.mark.parametrize(
    ("text", "odds"),
    [
        # Bell, Witten and Cleary, Table 1. Its alphabet is a to d: ours has 253 unseen bytes, not one.
        (b"bcbcabcbcabccbc" + b"a", ["2/3"]),
        (b"bcbcabcbcabccbc" + b"b", ["1/3", "2/4"]),
        (b"bcbcabcbcabccbc" + b"c", ["1/3", "1/4"]),
        (b"bcbcabcbcabccbc" + b"d", ["1/3", "1/4", "1/253"]),
        # Moffat, Bell and Witten, "Lossless Compression for Text and Images", Figure 7.
        (b"abccabccbcbccacaabaabc" + b"a", ["1/3", "1/2", "3/4"]),
        (b"abccabccbcbccacaabaabc" + b"c", ["2/3"]),
    ],
)
def test_ppm_gives_the_probabilities_of_the_worked_examples(text: bytes, odds: list[str]) -> None:
    options = {"order": 4, "exclusion": 1, "update_exclusion": 0}
    steps = ppm_steps(text, "a", **options)
    assert ppm_takes(steps, text, "a", **options)
    assert [Fraction(count, total) for _, count, total in steps[-1]] == list(map(Fraction, odds))


@pytest.mark.parametrize("method", "abcd")
@pytest.mark.parametrize("exclusion", [0, 1])
@pytest.mark.parametrize("update_exclusion", [0, 1])
def test_ppm_follows_its_definition(method: str, exclusion: int, update_exclusion: int) -> None:
    text = TEXT[:1500] + noise(300)
    options = {"order": 3, "exclusion": exclusion, "update_exclusion": update_exclusion}
    assert ppm_takes(ppm_steps(text, method, **options), text, method, **options)


@pytest.mark.parametrize("option", ["exclusion", "update_exclusion"])
def test_each_exclusion_helps_ppm_on_text(option: str) -> None:
    assert len(round_trip("ppm-c", TEXT)) < len(round_trip("ppm-c", TEXT, **{option: 0}))


def test_predict_c_adds_a_hundred_for_each_occurrence() -> None:
    # In an empty list the space has rank 0, "a" rank 1 and "b" rank 2. After "a", "b" is seen twice.
    steps = [(ord("a"), 1, 128), (2, 1, 128), (1, 1, 128), (0, 101, 228), (0, 101, 228), (202, 1, 328)]
    payload = round_trip("predict-c", b"ababaa", order=1)
    assert range_codes(payload.removeprefix(header("predict-c", order=1) + b"\7"), steps)


@pytest.mark.parametrize(
    ("name", "text", "steps"),
    [
        # An empty context is skipped. After the second "a" a run is asked about, first evenly and then by counts.
        (
            "dafc",
            b"aaab",
            [(97, 1, 256), (0, 1, 2), (1, 1, 2), (1, 1, 2), (0, 1, 2), (2, 1, 3), (98, 1, 256)],
        ),
        # "a" has rank 97 after the start and after "a". Then it leads that list, so its rank is a new one, 0.
        ("adsm", b"aaa", [(97, 1, 256), (0, 1, 2), (2, 1, 3), (0, 1, 256)]),
        # Each kind spells its first: a length and a byte. Under method B, what was seen once has no weight.
        ("word", b"a a", [(1, 1, 21), (97, 1, 256), (1, 1, 21), (32, 1, 256), (1, 1, 21), (97, 1, 256)]),
        # The same after rank class 0, but the second "a" is in class 1, which holds only the first place.
        (
            "mtf",
            b"a a",
            [(0, 1, 17), (1, 1, 21), (97, 1, 256), (0, 1, 17), (1, 1, 21), (32, 1, 256), (1, 1, 17)],
        ),
    ],
)
def test_counting_model_takes_the_steps_that_the_format_says(
    name: str, text: bytes, steps: list[Step]
) -> None:
    assert range_codes(round_trip(name, text).removeprefix(header(name)), steps)


def test_huff_comes_near_the_best_fixed_code() -> None:
    weights, bits = list(Counter(TEXT).values()), 0
    while len(weights) > 1:
        weights.sort(reverse=True)
        weights.append(weights.pop() + weights.pop())
        bits += weights[-1]
    assert 8 * len(round_trip("huff", TEXT)) < 1.01 * bits


def letter(character: str, width: int = 8) -> Field:
    return ord(character), width


ZERO, ONE = (0, 1), (1, 1)
NO_MATCH = (0, 4)
ASCII = (7, 8)


@pytest.mark.parametrize(
    ("name", "options", "text", "fields"),
    [
        # Two 7-bit literals, then five bytes from two back: the third of the lengths 3, 4, 5...
        ("lzb", {}, b"abababa", [ZERO, ZERO, letter("a", 7), ZERO, letter("b", 7), ONE, (1, 1), gamma(3)]),
        ("lz77", {}, b"abababa", [NO_MATCH, letter("a"), NO_MATCH, letter("b"), (4, 4), (0, 2)]),
        # A literal and 16 bytes at order 0, then 3 from the last of the 16 followers of "a".
        ("lz77-pm", {"threshold": 0}, b"a" * 20, [NO_MATCH, letter("a"), (15, 4), ZERO, (2, 4), (15, 4)]),
        # Escape and "a"; phrase 1, "a"; phrase 2, "aa", which is used as soon as it is made.
        ("lzw", {}, b"aaaa", [letter("a"), ONE, ONE, ONE]),
        # The dictionary of "a" is empty for the second byte and escapes for free, then holds "a".
        ("lzw-pm", {"order": 1}, b"aaa", [letter("a"), ONE, ONE]),
        # A run of two literals, then three bytes down the arc to the older of two leaves.
        ("lzfg", {}, b"ababa", [ONE, (0, 2), gamma(2), letter("a"), letter("b"), ONE, (0b0001, 4), ONE]),
        # An escape at the root and a literal, then two bytes down the arc to the only leaf.
        ("lzfg-pm", {}, b"aaa", [ZERO, letter("a"), ONE, gamma(2)]),
        # A miss, a miss, a hit, and a miss that the first guess, a space, would have hit.
        (
            "predict-a",
            {"order": 1},
            b"abab ",
            [ASCII, letter("a", 7), ZERO, letter("b", 7), ZERO, letter("a", 7), ONE, ZERO, letter(" ", 7)],
        ),
        # Moffat, Bell and Witten's Golomb code for 10 with b = 6 is 10 101. "i" is tenth in an empty list.
        (
            "predict-b",
            {"order": 1, "bucket_width": 6, "bucket_growth": 0},
            b"xi",
            [ASCII, letter("x", 7), ONE, ZERO, (0b10, 2), ONE],
        ),
        # One entry, in which the unused value 0 stands for "ab".
        ("digm", {}, b"abababab!", [(byte, 8) for byte in b"\1\0ab\0\0\0\0!"]),
        # In the first tree, a byte's path is its bits from the highest.
        ("huff", {}, b"a", [(0b10000110, 8)]),
    ],
)
def test_payload_is_as_the_format_says(
    name: str, options: dict[str, int], text: bytes, fields: list[Field]
) -> None:
    assert round_trip(name, text, **options) == header(name, **options) + pack(*fields)


@pytest.mark.parametrize("name", NAMES)
def test_payload_carries_options_at_their_limits(name: str) -> None:
    content = TEXT[:6000] + noise(1000) + bytes(1000) + TEXT[:3000]
    for option in codecs.SPECS[name].options:
        for value in option.least, option.most:
            chosen = {option.name: value}
            assert round_trip(name, content, **chosen).startswith(header(name, **chosen))
    assert round_trip(name, content).startswith(header(name))


@pytest.mark.parametrize("name", [name for name in NAMES if codecs.SPECS[name].options])
def test_payload_with_an_option_out_of_range_is_refused(name: str) -> None:
    option = codecs.SPECS[name].options[0]
    body = round_trip(name, b"a").removeprefix(header(name))
    with pytest.raises(codecs.CodecError, match="malformed"):
        codecs.get(name).decode(header(name, **{option.name: option.most + 1}) + body, 1)


TWO_LETTERS = bytes(b"ab"[byte % 2] for byte in range(256))


@pytest.mark.parametrize(
    ("name", "options", "content", "checksum"),
    [
        pytest.param("ppm-d", {"order": 16}, noise(140_000), 0x96B35E64, id="ppm restarts"),
        pytest.param("ppm-c", {}, bytes(2000) + TEXT[:2000], 0x67200A5B, id="ppm halves"),
        pytest.param("dmc", {"other_threshold": 1}, noise(1_700_000), 0x883F85B7, id="dmc restarts"),
        pytest.param("lzw-pm", {}, noise(1_700_000), 0x8320245D, id="lzw restarts"),
        pytest.param("lz77-pm", {}, noise(270_000).translate(TWO_LETTERS), 0x07874455, id="second buffer"),
        pytest.param("lzfg", {"window_kib": 4096}, noise(60_000), 0xE76444D6, id="leaves run out"),
        pytest.param(
            "lzfg-pm",
            {"window_kib": 4096},
            noise(400_000).translate(TWO_LETTERS),
            0x1A5B9A90,
            id="nodes run out",
        ),
        pytest.param("predict-c", {}, bytes(200_000) + noise(50), 0xA6C71156, id="predict halves"),
        pytest.param("word", {}, noise(700_000), 0x0EABA5A4, id="lexicon fills"),
        pytest.param("mtf", {}, noise(700_000), 0x564180E4, id="list and lexicon fill"),
        pytest.param("dafc", {}, noise(30_000), 0x3A0FB6E5, id="contexts run out"),
    ],
)
def test_format_is_stable_where_a_model_fills_up(
    name: str, options: dict[str, int], content: bytes, checksum: int
) -> None:
    # These payloads are too large to keep, and they depend on limits that small ones never reach.
    assert zlib.crc32(round_trip(name, content, **options)) == checksum


@pytest.mark.parametrize("baseline", ["lz77", "lzw", "lzfg"])
def test_partial_matching_beats_its_baseline_on_text(baseline: str) -> None:
    assert len(round_trip(f"{baseline}-pm", TEXT)) < len(round_trip(baseline, TEXT))


def test_each_predictor_beats_the_one_before_on_text() -> None:
    a, b, c = (len(round_trip(name, TEXT)) for name in papers.PREDICTORS)
    assert a > b > c


@pytest.mark.parametrize(
    ("paper", "name"),
    [
        pytest.param(paper, name, id=name)
        for paper in (papers.BELL, papers.BELL_OTHERS, papers.HOANG)
        for name in paper.codecs
    ],
)
def test_calgary_mean_is_at_most_three_percent_above_the_papers(paper: papers.Published, name: str) -> None:
    codec = codecs.get(name)
    mean = fmean(8 * len(codec.encode(file)) / len(file) for file in calgary(*paper.files).values())
    assert mean <= 1.03 * paper.means[paper.codecs.index(name)]


@pytest.mark.parametrize(
    ("name", "options", "bits"),
    [
        ("lz77", {}, 262_843),
        ("lz77-pm", {"threshold": 50}, 251_284),
        ("lz77-pm", {"threshold": 300}, 250_323),
        ("lz77-pm", {"threshold": 500}, 250_843),
    ],
)
def test_paper2_takes_the_bits_that_hoang_long_and_vitter_counted(
    name: str, options: dict[str, int], bits: int
) -> None:
    payload = round_trip(name, calgary("paper2")["paper2"], **options)
    assert 8 * (len(payload) - len(header(name, **options))) == pytest.approx(bits, abs=16)
