"""What the filesystem's figures come to."""

from fractions import Fraction

import pytest

from lotkeeper.answers.volumes import FillInfo
from lotkeeper.lots.fill import Disk, Need, Pressure, Watermarks, measure, with_unreleased
from lotkeeper.lots.quantities import LARGEST

MARKS = Watermarks(Fraction(9, 10), None, Fraction(9, 10), Fraction(1, 2))
BOTH = Pressure(True, True)


def fill_of(disk, file_bytes=0, capacity=None, claim=None, marks=MARKS):
    return measure(disk, file_bytes, marks, capacity, claim)


def test_a_purge_starts_at_the_high_mark_and_goes_to_the_low_one():
    assert fill_of(Disk(899, 101, 899, 101)).need() == (0, 0)
    assert fill_of(Disk(900, 100, 900, 100)).need() == (100, 400)
    assert fill_of(Disk(890, 110, 890, 110)).need(incoming=10) == (100, 0)
    assert fill_of(Disk(850, 150, 600, 400)).need(draining=Pressure(inodes=True)) == (0, 100)
    assert fill_of(Disk(700, 300, 400, 600)).need(draining=BOTH) == (0, 0)
    assert fill_of(Disk(1, 0, 1, 0)).pressure() == BOTH
    assert fill_of(Disk(899, 101, 0, 0)).pressure() == (False, False)
    assert fill_of(Disk(0, 0, 0, 0)).problem == "", "a filesystem may give no size at all"
    odd = fill_of(Disk(0, 101, 0, 0))
    assert (odd.high, odd.low) == (91, 80)


def test_the_room_below_marks_is_negative_above_them_and_endless_without_inodes():
    marks = Need(800, 500)
    assert fill_of(Disk(700, 300, 600, 400)).room_below(marks) == (100, -100)
    assert fill_of(Disk(900, 100, 1, 0)).room_below(marks) == (-100, 499)
    assert fill_of(Disk(700, 300, 0, 0)).room_below(marks) == (100, LARGEST)


def test_whose_figure_is_the_fill():
    disk = Disk(1000, 250, 0, 0)
    fills = fill_of(disk, 7, claim=1000), fill_of(disk, 7, claim=999), fill_of(disk, 7, capacity=50, claim=999)
    assert [(each.used, each.capacity, each.counts_files) for each in fills] == [
        (1000, 1250, False),
        (7, 999, True),
        (7, 50, True),
    ]
    assert [fill_of(disk, size, claim=100).problem_reason for size in (200, 201)] == ["", "CapacityNeeded"]
    assert "set spec.volumes.capacity" in fill_of(disk, 201, claim=100).problem


@pytest.mark.parametrize(("high", "low", "fit"), [(100, 99, True), (101, 50, False), (50, 50, False), (1, 1, False)])
def test_marks_that_do_not_fit(high, low, fit):
    fill = fill_of(Disk(0, 100, 0, 0), marks=Watermarks(high, low, Fraction(1), None))
    assert (fill.problem_reason, bool(fill.problem)) == ("" if fit else "WatermarksDoNotFit", not fit)


@pytest.mark.parametrize("inodes", [(0, 0), (1001, -1)])
def test_a_filesystem_without_an_inode_limit(inodes):
    fill = fill_of(Disk(0, 100, *inodes, inodes_unreleased=3))  # deleted files never show in such figures
    assert (fill.inodes_used, fill.inodes, fill.need(draining=BOTH), fill.remark()) == (0, 0, (0, 0), "")
    assert fill.pressure() == (False, False)


def test_the_cache_must_hold_most_of_the_inodes():
    half, most = (fill_of(Disk(0, 100, 900, 100, inodes_foreign=foreign)) for foreign in (450, 449))
    assert (half.need(draining=BOTH), half.has_crowded_neighbours, FillInfo.of(half).pressure) == ((0, 0), True, False)
    assert "most are not the cache's" in half.remark()
    assert (most.need(), most.has_crowded_neighbours, most.remark()) == ((0, 400), False, "")
    assert not fill_of(Disk(0, 100, 899, 101, inodes_foreign=800)).has_crowded_neighbours
    assert fill_of(Disk(0, 100, 1, 0, inodes_foreign=1)).has_crowded_neighbours
    assert not fill_of(Disk(0, 100, 950, 50, inodes_foreign=900, inodes_unreleased=100)).has_crowded_neighbours
    assert fill_of(Disk(0, 100, 950, 50, inodes_foreign=500, inodes_unreleased=51)).owns_inodes


def test_what_was_freed_and_has_not_shown_is_not_needed_again():
    fill = fill_of(Disk(950, 50, 950, 50, unreleased=100, inodes_unreleased=51))
    assert (fill.pressure(), fill.at_high_mark(), fill.need(draining=BOTH)) == ((False, False), BOTH, (50, 399))
    assert fill.remark().startswith("100 and 51 inodes that purges freed have not shown in df")
    assert fill_of(Disk(950, 50, 950, 50, unreleased=500, inodes_unreleased=900)).unreleased == (150, 450)
    assert fill_of(Disk(700, 300, 400, 600, unreleased=500, inodes_unreleased=9)).unreleased == (0, 0)
    assert fill_of(Disk(950, 50, 0, 0, unreleased=100), 95, capacity=100).need() == (15, 0)
    assert (str(Need(0, 3)), str(Need(1024, 0))) == ("3 inodes", "1Ki")


@pytest.mark.parametrize(
    ("earlier", "gone", "shown", "deleted", "unreleased"),
    [
        (0, 100, 100, True, 0),
        (0, 100, 30, True, 70),
        (20, 100, 0, True, 120),
        (0, 100, -50, True, 100),  # something else grew meanwhile
        (0, 100, 150, True, 0),
        (0, 100, 0, False, 0),  # the files may only have been moved out of the cache
        (70, 0, 50, False, 20),
        (70, 0, -50, False, 70),
        (70, -30, -30, False, 70),  # new files, and a snapshot that still has the old ones
        (70, -30, 0, False, 40),  # new files, and a df that does not move
    ],
)
def test_how_much_has_not_shown(earlier, gone, shown, deleted, unreleased):
    before = Disk(900, 0, 900, 0, inodes_foreign=200, unreleased=earlier, inodes_unreleased=earlier)
    now = Disk(900 - shown, 0, 900 - shown, 0, inodes_foreign=200 + gone - shown)
    assert with_unreleased(before, now, gone, after_deleting=deleted) == now._replace(
        unreleased=unreleased, inodes_unreleased=unreleased
    )


def test_a_report_keeps_what_only_a_count_can_tell():
    counted = Disk(900, 100, 900, 100, inodes_foreign=800, unreleased=70, inodes_unreleased=60, foreign=890)
    assert counted.after_report(Disk(950, 50, 950, 50)) == (950, 50, 950, 50, 800, 70, 60, 890)
    assert counted.after_report(Disk(880, 120, 700, 300)) == (880, 120, 700, 300, 700, 50, 0, 880)
    assert counted.after_report(Disk(900, 100, 890, 110)).inodes_unreleased == 50
