"""The tiers' use of the codecs for pictures and sound."""

import json
import subprocess
import sys

import pytest

from cfs import codecs
from cfs.recompress import media
from cfs.recompress.policy import attempt_bit

from ..codecs import media_samples, samples
from ..support import get, put

BLOCKS = 32 << 10  # two whole ones


def files():
    return {
        "wav": (media_samples.header(44) + media_samples.recording(9000, channels=2))[:BLOCKS],
        "pgm": (media_samples.header(17) + media_samples.picture(150, 110, 2, order="big"))[:BLOCKS],
        "pbm": (media_samples.header(11) + media_samples.scan(100, 330))[:BLOCKS],
        "txt": samples.text(BLOCKS),
    }


def filled(b):
    for name, content in files().items():
        put(b.volume, name, content)
    return b


def chosen(b):
    return [" ".join(sorted(b.codecs(name))) for name in files()]


@pytest.mark.parametrize(
    ("policy", "orders", "expected"),
    [
        ("", {}, ["sound", "felics", "lzh", "lzh"]),
        ("tiers: [{codec: ppm, after: 0s}]", {}, ["sound", "calic", "bilevel", "ppm"]),
        ("", {"codec": "mix"}, ["sound", "calic", "bilevel", "mix"]),
    ],
)
def test_tier_takes_the_smallest_codec_that_it_allows_and_a_second_pass_does_nothing(
    bench, policy, orders, expected
):
    b = filled(bench(policy))
    b.recompress(**orders)
    b = bench(policy)
    assert chosen(b) == expected
    assert {name: get(b.volume, name) for name in files()} == files()
    assert b.recompress(**orders).blocks_tried == 0


def test_fastest_tier_has_no_stand_in(bench):
    b = filled(bench())
    b.recompress(codec="lzss-max")
    assert set(" ".join(chosen(b)).split()) <= {"raw", "lzss", "lzss-max"}


def test_picture_moves_between_tiers_again_and_again(bench):
    b = filled(bench("min_gain: 0%"))
    for tier, expected in [("lzh", "felics"), ("ppm", "calic")] * 2:
        b.recompress(b"pgm", codec=tier)
        assert b.codecs("pgm") == {expected}


def test_policy_leaves_a_denser_stand_in_alone(bench):
    b = filled(bench())
    b.recompress(codec="ppm")
    assert b.recompress().blocks_changed == 0


def test_tier_keeps_its_own_codec_where_that_is_smaller(bench):
    b, loop = bench(), media_samples.recording(500) * 16
    assert "sound" in media.fitting(loop, len(loop))
    put(b.volume, "loop", loop)
    b.recompress()
    assert b.codecs("loop") == {"lzh"}


def test_stand_in_that_does_not_decode_to_the_same_bytes_is_never_stored(bench, monkeypatch, caplog):
    b = filled(bench())
    wrong = codecs.SPECS["sound"], codecs.get("sound").encode(bytes(BLOCKS // 2))
    monkeypatch.setattr(media, "best_stand_in", lambda data, tier, most: wrong)
    assert b.recompress(b"wav").blocks_changed == 0
    assert "sound did not give back" in caplog.text


def cfs(*words):
    command = [sys.executable, "-m", "cfs", *map(str, words), "--json"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def test_import_gains_as_the_estimate_says_and_leaves_a_pass_nothing_to_do(tmp_path):
    tree, store = tmp_path / "tree", tmp_path / "store"
    tree.mkdir()
    (tree / "speech.wav").write_bytes(media_samples.header(44) + media_samples.recording(130_000))
    (tree / "scan.pgm").write_bytes(media_samples.header(15) + media_samples.picture(400, 320))
    estimate = cfs("estimate", tree)["codecs"]
    assert list(estimate) == ["lzss", "lzss-max", "lzh", "ppm", "mix"]
    cfs("import", tree, store, "--codec", "lzh")
    stats = cfs("stats", store)
    assert set(stats["codecs"]) == {"sound", "felics"}
    saved = estimate["lzss"]["stored_bytes"] - estimate["lzh"]["stored_bytes"]
    payloads = sum(share["logical_bytes"] - share["stored_bytes"] for share in stats["codecs"].values())
    assert saved == pytest.approx(payloads, rel=0.25)
    assert cfs("recompress", store, "--codec", "lzh")["blocks_tried"] == 0


def test_attempts_have_bits_of_their_own_that_the_index_can_hold():
    bits = [
        attempt_bit(spec, primed)
        for spec in codecs.SPECS.values()
        for primed in {False, spec.takes_dictionary}
    ]
    assert len(set(bits)) == len(bits)
    assert max(bits) < 2**63
