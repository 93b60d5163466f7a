"""Near copies cost their differences, and bases live as long as they pay."""

import random

import pytest

from cfs import codecs
from cfs.check.verify import verify
from cfs.recompress import link
from cfs.recompress.encoder import Encoder
from cfs.recompress.policy import Orders
from cfs.recompress.similar.choice import Candidate, choose
from cfs.recompress.similar.sketches import Sample
from cfs.recompress.worker import Worker
from cfs.store.model import ROOT

from ..support import edited, get, noise, put, text

BLOCK = 16 << 10
OFF = "similar: {enabled: false}"


def put_all(b, files):
    for name, data in files.items():
        put(b.volume, name, data)
    return files


def family(count, size=12_000, original=noise):
    return {f"v{n}": edited(original(size), n) for n in range(count)}


def data_bytes(b):
    b.store.commit()
    return b.store.statistics().space["data"]


def remove(b, *names):
    for name in names:
        b.volume.names.unlink(ROOT, name.encode())


def base_of(b, files):
    (name,) = [name for name in files if not b.refs(name)[0].bases]
    return name


def assert_sound(b, files):
    assert {name: get(b.volume, name) for name in files} == files
    b.store.commit()
    assert not verify(b.store).problems
    assert not [row for row in b.store.hints().rows() if row.base and row.dependants]


@pytest.mark.parametrize("codec", ["lzh", "ppm", "mix"])
@pytest.mark.parametrize("original", [noise, text])
def test_near_copies_cost_little_more_than_one(bench, codec, original):
    b = bench()
    files = put_all(b, family(6, original=original))
    b.recompress(codec=codec)
    assert data_bytes(b) < 1.3 * b.refs(base_of(b, files))[0].length
    assert b.recompress(codec=codec).blocks_tried == 0
    assert_sound(bench(), files)


@pytest.mark.parametrize("together", [True, False])
def test_file_shifted_across_blocks_takes_two_bases_for_each(bench, together):
    b = bench()
    old = noise(8 * BLOCK)
    put(b.volume, "old", old)
    if not together:
        b.recompress()
        b = bench()
    put(b.volume, "new", noise(5000, 1) + old)
    b.recompress()
    assert data_bytes(b) < 9.1 * BLOCK
    assert sum(len(ref.bases) == 2 for ref in b.refs("old") + b.refs("new")) >= 7
    assert_sound(bench(), {"old": old, "new": noise(5000, 1) + old})


def test_middle_of_a_family_becomes_its_base():
    versions = [noise(12_000)]
    for n in range(4):
        versions.append(versions[-1][: 1000 * n] + noise(1000, n + 1) + versions[-1][1000 * n + 1000 :])
    choices = choose([Candidate(Sample.of(data)) for data in versions])
    assert [choice.bases for choice in choices] == [(2,), (2,), (), (2,), (2,)]


def test_unrelated_blocks_get_no_bases(bench):
    b = bench()
    put_all(b, {f"{n}": noise(9000, n) for n in range(20)})
    b.recompress()
    assert b.store.facts().dependants == 0


def test_blocks_that_share_only_their_vocabulary_are_not_coded_against_each_other(monkeypatch):
    words = [noise(40, n) for n in range(30)]
    one, other = (b"".join(random.Random(seed).choices(words, k=3000)) for seed in (1, 2))
    encoder, lzh = Encoder({}), codecs.spec_of("lzh")
    assert encoder.smallest(edited(one, 1), lzh, len(one), base=one)[1].has_base
    monkeypatch.delattr(codecs.Codec, "encode_against")
    assert not encoder.smallest(other, lzh, len(other), base=one)[1].has_base


def test_file_that_keeps_drifting_gets_new_bases(bench):
    b, data, files = bench(), noise(16_000), {}
    for n in range(16):
        data = files[f"v{n}"] = data[500:] + noise(500, n + 1)
        put(b.volume, f"v{n}", data)
        b.recompress()
    assert data_bytes(b) < 0.85 * (16_000 + sum(500 * n for n in range(16)))  # that is all against the first
    assert b.recompress().blocks_tried == 0
    assert_sound(b, files)


def test_policy_turns_it_off_and_retraining_then_undoes_it(bench):
    b = bench(OFF)
    files = put_all(b, family(4))
    b.recompress()
    assert b.store.facts().dependants == 0
    b = bench()
    b.recompress()
    assert b.store.facts().dependants == 3
    b = bench(OFF)
    assert b.recompress().blocks_tried == 0
    b.recompress(retrain=True)
    assert b.store.facts().dependants == 0
    assert_sound(b, files)


def test_base_outlives_its_file_until_it_costs_more_than_it_saves(bench):
    b = bench()
    files = put_all(b, {"original": noise(12_000)} | family(5))
    b.recompress()
    remove(b, "original")
    del files["original"]
    b.recompress()
    assert b.store.statistics().similar.orphan_bytes > 12_000
    assert b.recompress().blocks_tried == 0
    assert_sound(b, files)
    remove(b, "v0", "v1", "v2", "v3")
    b.recompress()
    assert (b.store.facts().bases, b.store.facts().orphan_length) == (0, 0)
    assert_sound(bench(), {"v4": files["v4"]})


def test_retraining_erases_the_bases_of_deleted_files(bench):
    b = bench()
    secret = noise(300, 9)
    put(b.volume, "original", noise(12_000) + secret)
    b.recompress()
    files = put_all(b, family(5))
    b.recompress()
    assert not b.refs("original")[0].bases
    remove(b, "original")
    b.recompress(retrain=True)
    assert not any(secret in pack.read_bytes() for pack in (b.path / "packs").iterdir())
    assert b.store.facts().dependants == 4
    assert_sound(b, files)


def test_deleting_everything_frees_everything_with_no_recompressor(bench):
    b = bench()
    files = put_all(b, family(20))
    b.recompress()
    assert b.store.statistics().space["spares"]
    remove(b, *files)
    b.store.compact()
    space = b.store.statistics().space
    assert (space["data"], space["spares"]) == (0, 0)
    assert space["reclaimable"] < 10_000


def test_orphan_moves_down_the_tiers_with_its_dependants(bench):
    b = bench()
    files = put_all(b, family(5, original=text))
    put(b.volume, "original", text(12_000))
    b.recompress(codec="lzh")
    remove(b, "original")
    b.recompress(codec="ppm")
    (orphan,) = [row for row in b.store.hints().rows() if not row.uses]
    assert orphan.ref().codec == 4
    assert_sound(b, files)


def test_file_pinned_to_a_fast_codec_never_waits_for_a_slow_base(bench):
    b = bench()
    files = put_all(b, family(4, original=text))
    b.recompress(codec="ppm")
    pinned = min(files.keys() - {base_of(b, files)})
    b.volume.attributes.set_xattr(b.inode(pinned).ino, b"user.cfs.codec", b"lzh")
    b.recompress()
    assert b.store.is_fast(b.refs(pinned)[0])
    assert b.recompress().blocks_tried == 0
    assert_sound(b, files)


def test_copy_of_a_dependant_shares_its_record(bench):
    b = bench()
    files = put_all(b, family(4))
    b.recompress()
    before = data_bytes(b)
    put_all(b, {f"copy-{name}": data for name, data in files.items()})
    assert data_bytes(b) == before


def test_stats_say_about_what_was_saved_and_a_dry_run_foretells_it(bench):
    b = bench()
    put_all(b, family(6))
    b.store.commit()
    dry = Worker(link.in_process(b.store), Orders(now=True), dry_run=True)
    dry.run(dry.plan(b.store.tree().files_between(0, 99)))
    assert b.store.facts().dependants == 0
    assert dry.summary == b.recompress()
    similar = b.store.statistics().similar
    assert (similar.blocks, similar.bases) == (5, 1)
    assert similar.saved_bytes == pytest.approx(6 * 12_000 - data_bytes(b), rel=0.02)


def test_lost_sketches_are_made_again(bench):
    b = bench()
    put(b.volume, "old", text(12_000))
    b.recompress()
    b.store.rebuild_index()
    assert b.recompress().blocks_tried == 0
    put(b.volume, "new", edited(text(12_000), 1))
    b.recompress()
    assert b.refs("new")[0].bases == (b.refs("old")[0].key,)


def test_work_ends_when_a_base_is_read_from_its_spare_because_its_pack_is_missing(bench):
    b = bench()
    files = put_all(b, family(20))
    b.recompress()
    pack = b.refs(base_of(b, files))[0].pack
    b.volume.close()
    (b.path / "packs" / f"{pack:08}.pack").unlink()
    b = bench()
    new = put_all(b, {"new": edited(noise(12_000), 99)})
    assert b.recompress(b"new").blocks_overtaken == 0
    assert b.recompress(b"new").blocks_tried == 0
    assert get(b.volume, "new") == new["new"]


@pytest.mark.parametrize("seed", range(3))
def test_any_history_of_near_copies_stays_whole_and_the_work_ends(bench, seed):
    rng, b, files = random.Random(seed), bench(), {}
    for step in range(14):
        for _ in range(rng.randrange(5)):
            source = rng.choice([*files.values(), text(40_000)])
            data = edited(source, rng.randrange(4))[rng.choice([0, 0, 3000]) :] or text(9000)
            files |= put_all(b, {f"f{rng.randrange(12)}": data})
        for name in rng.sample(sorted(files), min(len(files), rng.randrange(3))):
            remove(b, name)
            del files[name]
        codec = rng.choice([None, "lzh", "ppm"])
        b.recompress(codec=codec)
        assert b.recompress(codec=codec).blocks_changed == 0
        if step % 5 == 4:
            b.store.rebuild_index()
        assert_sound(b, files)
