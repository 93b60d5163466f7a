import pytest

from cfs import codecs
from cfs.check.verify import verify
from cfs.machine import disk_usage

from ..support import get, put, text


@pytest.mark.parametrize("codec", [name for name in codecs.names() if name != "lzss"])
def test_any_codec_can_be_chosen_and_changes_no_attribute(bench, codec):
    b = bench()
    put(b.volume, "f", text(30_000))
    b.store.commit()
    before = b.inode("f")
    b.recompress(codec=codec)
    b = bench()
    assert b.codecs("f") == {codec}
    assert b.inode("f") == before
    assert get(b.volume, "f") == text(30_000)


def test_pass_gives_the_space_back(bench):
    b = bench()
    put(b.volume, "f", text(1_000_000))
    b = bench()
    before = disk_usage(b.path / "packs")
    summary = b.recompress(codec="ppm")
    assert before - disk_usage(b.path / "packs") > 0.95 * (summary.bytes_before - summary.bytes_after) > 0
    assert not verify(b.store).problems


def test_pass_can_be_limited_to_paths(bench):
    b = bench()
    for seed, name in enumerate(["a/deep/f", "b/f", "c"]):
        put(b.volume, name, text(9000, seed))
    b.recompress(b"a", b"c")
    assert [b.codecs(name) for name in ("a/deep/f", "b/f", "c")] == [{"lzh"}, {"lzss"}, {"lzh"}]


@pytest.mark.parametrize("committed", [False, True])
def test_block_overwritten_while_it_is_encoded_keeps_its_new_content(bench, committed):
    b = bench()
    ino = put(b.volume, "f", text(9000))
    worker = b.worker(now=True)
    jobs = list(worker.plan([b.inode("f")]))
    b.volume.data.write(ino, 0, text(9000, seed=1))
    if committed:
        b.store.commit()
    worker.run(jobs)
    assert worker.summary.blocks_overtaken == committed
    assert get(bench().volume, "f") == text(9000, seed=1)


def test_encoding_that_does_not_decode_to_the_same_bytes_is_never_stored(bench, monkeypatch, caplog):
    b = bench()
    put(b.volume, "f", text(9000))
    b.store.commit()
    encode = codecs.Codec.encode_within
    with monkeypatch.context() as patch:
        patch.setattr(
            codecs.Codec,
            "encode_within",
            lambda self, data, most: encode(self, data[::-1] if self.name == "lzh" else data, 1 << 20),
        )
        assert b.recompress().blocks_changed == 0
    assert "did not give back" in caplog.text
    assert get(bench().volume, "f") == text(9000)


def test_shared_block_is_encoded_once(bench):
    b = bench()
    put(b.volume, "a", text(9000))
    put(b.volume, "b", text(9000))
    assert b.recompress().blocks_tried == 1
    assert b.codecs("a") == b.codecs("b") == {"lzh"}


def test_stored_size_of_a_file_follows_its_codec(bench):
    b = bench()
    put(b.volume, "f", text(200_000))
    b.store.commit()
    before = b.volume.stored.sectors(b.inode("f"))
    b.recompress(codec="ppm")
    assert 0 < b.volume.stored.sectors(b.inode("f")) < before


def test_block_that_compaction_moves_after_it_was_planned_is_still_recompressed(bench):
    b = bench()
    put(b.volume, "f", text(9000))
    put(b.volume, "doomed", text(90_000, seed=1))
    worker = b.worker(now=True)
    jobs = list(worker.plan([b.inode("f")]))
    b.volume.names.unlink(1, b"doomed")
    b.store.compact()
    assert b.refs("f")[0].pack != jobs[0].block.ref.pack
    worker.run(jobs)
    assert b.codecs("f") == {"lzh"}
