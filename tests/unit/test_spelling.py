"""Sizes, times, durations and paths, as people write them."""

from datetime import UTC, date, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lotkeeper.lots.paths import normalise, printable
from lotkeeper.lots.quantities import LARGEST, format_size, parse_count, parse_size
from lotkeeper.lots.times import parse_duration, parse_time

NEW_YEAR = 1_798_761_600_000


@pytest.mark.parametrize(
    ("parse", "written", "meant"),
    [
        (parse_size, "2Ti", 2 * 2**40),
        (parse_size, "1.5T", 1_500_000_000_000),
        (parse_size, "10GB", 10**10),
        (parse_size, " 10 GiB", 10 * 2**30),
        (parse_size, "500mb", 500 * 10**6),
        (parse_size, "1e3", 1000),
        (parse_size, "1E", 10**18),
        (parse_size, "4.35G", 4_350_000_000),
        (parse_size, "1.1Ki", 1127),
        (parse_size, 2**53 + 1, 2**53 + 1),
        (parse_size, "Unlimited", None),
        (parse_size, -1, None),
        (parse_count, "1M", 10**6),
        (parse_time, "2027-01-01", NEW_YEAR),
        (parse_time, "2027-01-01T01:00:00+01:00", NEW_YEAR),
        (parse_time, "2027-01-01t00:00:00.250z", NEW_YEAR + 250),
        (parse_time, NEW_YEAR, NEW_YEAR),
        (parse_time, date(2027, 1, 1), NEW_YEAR),
        (parse_time, datetime(2027, 1, 1, tzinfo=UTC), NEW_YEAR),
        (parse_duration, "1h30m", 5_400_000),
        (parse_duration, 0, 0),
        (normalise, "a//b/./c/", "/a/b/c"),
        (normalise, "/.hidden/..x", "/.hidden/..x"),
        (printable, "a\n\x1b[2J\udcff é", "a\\n\\x1b[2J\\xff é"),
    ],
)
def test_what_is_understood(parse, written, meant):
    assert parse(written) == meant


@pytest.mark.parametrize(
    ("parse", "written", "hint"),
    [
        (parse_size, "500m", "write 500M or 500Mi"),
        (parse_size, 1.5, "add a unit"),
        (parse_size, "1,5Gi", "is not a size"),
        (parse_size, -2, "is not a size"),
        (parse_size, True, "is not a size"),
        (parse_size, "9Ei", "too large"),
        (parse_count, "5GB", "is a size"),
        (parse_time, 1_798_761_600, "can only be seconds.*2027-01-01"),
        (parse_time, "2027-01-01T00:00:00", "no time zone"),
        (parse_time, "01/02/2027", "is not a time"),
        (parse_duration, 300, "with a unit"),
        (normalise, "/a/../b", "holds '..'"),
        (normalise, "root://host//a", "is a URL"),
        (normalise, "/" + "é" * 2048, "longer than 4096 bytes"),
    ],
)
def test_what_is_refused_names_the_mend(parse, written, hint):
    with pytest.raises(ValueError, match=hint):
        parse(written)


@given(st.integers(0, LARGEST) | st.builds(int.__lshift__, st.integers(0, 5000), st.integers(0, 50)))
def test_a_formatted_size_reads_back_exactly(size):
    assert parse_size(format_size(size)) == size
