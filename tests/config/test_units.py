import pytest
from hypothesis import given
from hypothesis import strategies as st

from cfs.config.errors import BadValue
from cfs.config.units import format_duration, format_size, parse_duration, parse_size


@pytest.mark.parametrize(
    "text", ["128K", "128k", "128 KiB", "128KB", " 128\xa0kib ", "131072", "0.125M", "131_072 B"]
)
def test_a_size_reads_the_same_however_it_is_spelt(text):
    assert parse_size(text) == 131072


@pytest.mark.parametrize("text", ["90m", "90 min", "1.5h", "1h30m", "1 Hour 30 Minutes", "5400", "5400000ms"])
def test_a_duration_reads_the_same_however_it_is_spelt(text):
    assert parse_duration(text) == 5400


@pytest.mark.parametrize(
    ("parse", "text", "cause"),
    [
        (parse_size, "", "not a size"),
        (parse_size, "lots", "not a size"),
        (parse_size, "9" * 400, "not a size"),
        (parse_size, "-1K", "negative"),
        (parse_size, "1,5G", "comma"),
        (parse_size, "64 MiBs", "did you mean 'MiB'"),
        (parse_duration, "", "not a duration"),
        (parse_duration, "inf", "not a duration"),
        (parse_duration, "1h30", "not a duration"),
        (parse_duration, "7 dyas", "did you mean 'days'"),
        (parse_duration, "6M", "6min or 6mo"),
    ],
)
def test_a_bad_quantity_is_refused_with_its_cause(parse, text, cause):
    with pytest.raises(BadValue, match=cause):
        parse(text)


def test_sizes_print_in_about_three_digits():
    sizes = [0, 1000, 1024, 1500, 128 << 10, (1 << 20) - 1, -(3 << 29)]
    assert [*map(format_size, sizes)] == [
        "0 B",
        "1000 B",
        "1 KiB",
        "1.46 KiB",
        "128 KiB",
        "1 MiB",
        "-1.5 GiB",
    ]


def test_durations_print_in_two_units_at_most():
    durations = [0, 0.25, 4.5, 59.99, 600, 5401, 30 * 86400]
    assert [*map(format_duration, durations)] == ["0s", "250ms", "4.5s", "1m", "10m", "1h 30m", "30d"]


@given(st.integers(0, 1 << 60))
def test_a_printed_size_reads_back(size):
    assert parse_size(format_size(size)) == pytest.approx(size, rel=0.01)


@given(st.floats(0.001, 1e9))
def test_a_printed_duration_reads_back(seconds):
    assert parse_duration(format_duration(seconds)) == pytest.approx(seconds, rel=0.025)
