import errno
import time

import pytest

from cfs.recompress.worker import Estimate

from ..support import get, noise, put, text

HOUR, DAY = 3600, 86400
TIERS = "tiers: [{codec: lzh, after: 1h}, {codec: ppm, after: 10d}]"


@pytest.fixture
def clock(monkeypatch):
    """Call it to move the time on."""
    real, ahead = time.time, [0]
    monkeypatch.setattr(time, "time", lambda: real() + ahead[0])
    return lambda seconds: ahead.__setitem__(0, ahead[0] + seconds)


def read_often(b, path, times=3):
    for _ in range(times):
        b.volume.handles.open(b.inode(path).ino)
        b.volume.handles.release(b.inode(path).ino)


def test_blocks_move_down_the_tiers_as_they_age(bench, clock):
    b = bench(TIERS)
    put(b.volume, "f", text(40_000))
    seen = []
    for seconds in (0, HOUR + 5, 9 * DAY, DAY):
        clock(seconds)
        b.recompress(now=False)
        seen.append(b.codecs("f"))
    assert seen == [{"lzss"}, {"lzh"}, {"lzh"}, {"ppm"}]


def test_old_blocks_of_a_growing_file_settle_first(bench, clock):
    b = bench(TIERS)
    ino = put(b.volume, "log", text(32 << 10))
    b.store.commit()
    clock(2 * HOUR)
    b.volume.data.write(ino, 32 << 10, text(9000, seed=1))
    b.recompress(now=False)
    assert [ref.codec for ref in b.refs("log")] == [3, 3, 1]


def test_plan_says_when_to_look_again(bench):
    b = bench(TIERS)
    put(b.volume, "f", text(9000))
    outlook = Estimate()
    assert not list(b.worker().plan([b.inode("f")], outlook))
    assert outlook.due == b.refs("f")[0].written + HOUR
    b.recompress(codec="ppm")
    outlook = Estimate()
    assert not list(b.worker().plan([b.inode("f")], outlook))
    assert outlook.due is None


def test_a_read_keeps_a_file_out_of_the_cold_tier(bench, clock):
    b = bench(TIERS)
    put(b.volume, "read", text(9000))
    put(b.volume, "unread", text(9000, seed=1))
    b.store.commit()
    clock(9 * DAY)
    get(b.volume, "read")
    clock(2 * DAY)
    b.recompress(now=False)
    assert (b.codecs("read"), b.codecs("unread")) == ({"lzh"}, {"ppm"})


def test_dense_file_that_is_read_often_moves_back_and_cools_again(bench, clock):
    b = bench(TIERS)
    put(b.volume, "f", text(9000))
    read_often(b, "f")
    b.recompress(codec="ppm")
    read_often(b, "f", times=2)
    b.recompress()
    assert b.codecs("f") == {"ppm"}, "reads from before the move don't count"
    read_often(b, "f", times=1)
    b.recompress()
    assert b.codecs("f") == {"lzh"}
    clock(11 * DAY)
    b.recompress()
    assert b.codecs("f") == {"ppm"}


def test_policy_alone_never_undoes_a_denser_codec(bench):
    b = bench(TIERS)
    put(b.volume, "f", text(9000))
    b.recompress(codec="ppm")
    assert b.recompress().blocks_tried == 0
    b.recompress(codec="lzh")
    assert b.codecs("f") == {"lzh"}


def test_incompressible_data_is_tried_once_even_across_a_restart(bench, clock):
    b = bench(TIERS)
    put(b.volume, "f", noise(40_000))
    assert b.recompress().blocks_tried == 3
    clock(99 * DAY)
    b = bench(TIERS)
    assert b.recompress().blocks_tried == 0
    assert b.codecs("f") == {"raw"}


def test_result_below_the_minimum_gain_is_dropped_and_not_retried(bench):
    b = bench("min_gain: 90%")
    put(b.volume, "f", text(9000))
    first, second = b.recompress(), b.recompress()
    assert (first.blocks_tried, first.blocks_changed, second.blocks_tried) == (1, 0, 0)
    assert b.codecs("f") == {"lzss"}


def test_first_matching_rule_pins_a_file(bench):
    b = bench("rules: [{match: '*.keep', codec: never}, {match: logs/, codec: ppm}]")
    names = ["logs/a.keep", "logs/deep/b", "c"]
    for seed, name in enumerate(names):
        put(b.volume, name, text(9000, seed))
    b.recompress()
    assert [b.codecs(name) for name in names] == [{"lzss"}, {"ppm"}, {"lzh"}]
    b.recompress(codec="lzss-max")
    assert [b.codecs(name) for name in names] == [{"lzss"}, {"lzss-max"}, {"lzss-max"}]


def test_rule_finds_a_hard_link_whose_first_name_is_gone(bench):
    b = bench("rules: [{match: kept/, codec: never}]")
    ino = put(b.volume, "a/f", text(9000))
    put(b.volume, "kept/other", b"")
    b.volume.names.link(ino, b.inode("kept").ino, b"f")
    b.volume.names.unlink(b.inode("a").ino, b"f")
    b.recompress()
    assert b.codecs("kept/f") == {"lzss"}


def test_nearest_xattr_is_inherited_and_beats_the_rules(bench):
    b = bench("rules: [{match: '*', codec: lzss-max}]")
    names = ["top/a", "top/mid/deep/b", "top/mid/c", "other"]
    for seed, name in enumerate(names):
        put(b.volume, name, text(9000, seed))
    for path, value in (("top", b"ppm"), ("top/mid", b"never"), ("top/mid/c", b"lzh")):
        b.volume.attributes.set_xattr(b.inode(path).ino, b"user.cfs.codec", value)
    b.recompress()
    assert [b.codecs(name) for name in names] == [{"ppm"}, {"lzss"}, {"lzh"}, {"lzss-max"}]


def test_xattr_that_names_no_codec_is_refused(bench):
    with pytest.raises(OSError) as raised:
        bench().volume.attributes.set_xattr(1, b"user.cfs.codec", b"zstd")
    assert raised.value.errno == errno.EINVAL


def test_moving_a_folder_under_a_rule_puts_its_files_back_on_the_agenda(bench):
    b = bench("rules: [{match: cold/, codec: ppm}]")
    put(b.volume, "warm/f", text(9000))
    b.store.commit()
    hints = b.store.hints()
    for bucket, gain in hints.due(time.time(), 9):
        hints.settle(bucket, gain, None, 0)
    assert hints.next_due() is None
    b.volume.names.rename(1, b"warm", 1, b"cold")
    b.store.commit()
    assert hints.next_due() == 0


def test_agenda_gives_the_largest_gain_first(bench):
    b = bench()
    small = put(b.volume, "small", text(9000))
    for number in range(70):
        put(b.volume, f"empty{number}", b"")
    large = put(b.volume, "large", text(90_000))
    b.store.commit()
    assert [bucket for bucket, _ in b.store.hints().due(time.time(), 9)] == [large >> 6, small >> 6]
