import random
import shutil

from cfs.check.verify import verify
from cfs.config import DictionaryConfig
from cfs.recompress import training
from cfs.store.model import Kind

from ..support import edited, get, noise, put, text

ON = "dictionaries: {size: 32K}"
FILES = 200


def fill(b):
    for seed in range(FILES):
        put(b.volume, f"d/{seed}", text(3000, seed))


def payload_bytes(b):
    return sum(tally.length for tally in b.store.tallies())


def test_dictionary_is_trained_unasked_pays_and_lies_in_two_packs(bench):
    b = bench()
    fill(b)
    b.recompress(codec="ppm")
    unprimed = payload_bytes(b)
    b = bench(ON)
    b.recompress(codec="lzh")
    assert b.recompress(codec="ppm").dictionaries_trained == 0
    b = bench(ON)
    copies = b.store._parts.index.layout.notes(Kind.DICTIONARY)
    assert len({copy.pack for copy in copies}) == 2
    assert payload_bytes(b) + sum(copy.length for copy in copies) < 0.9 * unprimed
    assert all(get(b.volume, f"d/{seed}") == text(3000, seed) for seed in range(FILES))
    assert not verify(b.store).problems


def test_dictionary_goes_with_its_last_user(bench):
    b = bench(ON)
    fill(b)
    b.recompress()
    folder = b.inode("d").ino
    for seed in range(1, FILES):
        b.volume.names.unlink(folder, b"%d" % seed)
    b = bench(ON)
    assert b.store._parts.blocks.dictionaries.numbers()
    b.volume.names.unlink(folder, b"0")
    b = bench(ON)
    assert not b.store._parts.blocks.dictionaries.numbers()


def test_block_written_again_is_not_shared_with_a_record_whose_dictionary_has_gone(bench):
    b = bench(ON)
    fill(b)
    put(b.volume, "ballast", noise(3_000_000))  # so that the dead records' pack is not compacted
    b.recompress()
    for seed in range(FILES):
        b.volume.names.unlink(b.inode("d").ino, b"%d" % seed)
    b = bench(ON)
    assert not b.store._parts.blocks.dictionaries.numbers()
    put(b.volume, "again", text(3000, 7))
    assert get(bench(ON).volume, "again") == text(3000, 7)


def test_retraining_leaves_no_trace_of_deleted_files(bench):
    b = bench(ON)
    secret = noise(2000, seed=9)
    fill(b)
    for seed in range(FILES):
        put(b.volume, f"secret/{seed}", secret + text(500, seed))
    b.recompress()
    dictionaries = b.store._parts.blocks.dictionaries
    old = dictionaries.numbers()
    assert any(secret[900:950] in dictionaries.content(number) for number in old)
    for seed in range(FILES):
        b.volume.names.unlink(b.inode("secret").ino, b"%d" % seed)
    b.recompress(retrain=True)
    b = bench(ON)
    dictionaries = b.store._parts.blocks.dictionaries
    assert dictionaries.numbers() and not set(dictionaries.numbers()) & set(old)
    assert not any(secret[900:950] in dictionaries.content(number) for number in dictionaries.numbers())
    live = {ref.key for seed in range(FILES) for ref in b.refs(f"d/{seed}")}
    records = [
        record
        for n in b.store._parts.disk.numbers()
        for _, record in b.store._parts.opened.packs.survey(n).records()
    ]
    assert sum(record.kind == Kind.BLOCK for record in records) == len(live)
    assert all(record.kind != Kind.DICTIONARY or record.tag[0] not in old for record in records)
    assert get(b.volume, "d/3") == text(3000, 3)


def test_no_dictionary_is_kept_that_costs_more_than_it_saves():
    config = DictionaryConfig(size=32 << 10)
    assert training.choose([noise(3000, seed) for seed in range(100)], 100, "ppm", config) == []
    samples = [text(3000, seed) for seed in range(100)]
    assert training.choose(samples, 100, "ppm", config)
    assert training.choose(samples, 3, "ppm", config) == []


def test_different_kinds_of_data_get_a_dictionary_each():
    rng = random.Random(1)
    codes = [b"%09d;" % rng.randrange(10**9) for _ in range(3000)]
    samples = [text(3000, seed) for seed in range(300)] + [
        b"".join(rng.choices(codes, k=300)) for _ in range(300)
    ]
    rng.shuffle(samples)
    chosen = training.choose(samples, 6000, "ppm", DictionaryConfig(size=24 << 10, count=2))
    assert sorted(dictionary.count(b";") > 1000 for dictionary in chosen) == [False, True]


def test_same_files_give_the_same_dictionary_in_any_store(bench):
    found = []
    for _ in range(2):
        b = bench(ON)
        fill(b)
        b.recompress(codec="lzh")
        found.append(b.store.dictionaries())
        b.volume.close()
        shutil.rmtree(b.path)
    assert found[0] == found[1] != {}


def test_near_copies_are_left_out_of_the_samples():
    blocks = [edited(noise(3000, n % 5), n) for n in range(30)]
    assert training.distinct(blocks, uses_bases=True) == (blocks[:5], 30)
    assert training.distinct(blocks, uses_bases=False) == (blocks, 30)
