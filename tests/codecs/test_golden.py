"""Every codec's format is pinned by payloads kept in the repository."""

import pytest

from cfs import codecs

from . import goldens


@pytest.mark.parametrize("name", codecs.names())
def test_every_codec_has_golden_payloads(name: str) -> None:
    missing = [case for case in goldens.cases_of(name) if not goldens.path_of(name, case).exists()]
    assert not missing, f"once the format is final, run: python -m tests.codecs.goldens {name}"


@pytest.mark.parametrize("stem", sorted(path.stem for path in goldens.FOLDER.glob("*.bin")))
def test_golden_payload_still_decodes(stem: str) -> None:
    name, case = stem.split(".")
    data = goldens.CASES[case]()
    assert goldens.codec_for(name, case).decode(goldens.path_of(name, case).read_bytes(), len(data)) == data


@pytest.mark.parametrize(("name", "case"), goldens.DELTAS)
def test_golden_payload_against_a_base_still_decodes(name: str, case: str) -> None:
    data, base = goldens.DELTA_CASES[case]()
    payload = goldens.delta_path_of(name, case).read_bytes()
    assert goldens.codec_for(name, case).decode_against(payload, len(data), base) == data
