"""The HTML report, in a real browser."""

import re

import pytest

from lotkeeper.answers.copies import CopyOverview, CopyTaskInfo, LotCopies, ShortFileInfo
from lotkeeper.answers.holds import PinSummary
from lotkeeper.lots.usage import Ledger
from lotkeeper.report.page import render
from tests.browser import DARK, measure
from tests.builders import lot, pin
from tests.unit.folder import blocks, sized
from tests.unit.trees import NOW, tree_of

MARKUP = "<img src=x><script>alert(1)</script>"
ROWS = "[...page.querySelectorAll('%s tr')].slice(1).map(row => [...row.cells].map(cell => cell.textContent.trim()))"
ACTIVE_CONTENT = "page.querySelectorAll('script, img').length"
OVERFLOWING = (
    "[page.documentElement, ...page.querySelectorAll('.scroll')].filter(e => e.scrollWidth > e.clientWidth).length"
)


def width(part):
    return f"page.querySelector('{part}').getBoundingClientRect().width"


@pytest.fixture
def report(folder, tmp_path):
    model = "/a/models--an-organisation--a-model-with-a-rather-long-name"
    lots = lot("a", paths=["/a"], dedicated=blocks(4), owner=MARKUP), lot("b", life=(-20_000, 0))
    folder.govern(sized(10), *lots, pin("work", model))
    folder.fill("/a", 8)
    folder.entry(model, 1)
    folder.purge()
    assert folder.cli("report", "-o", tmp_path / "report.html").code == 0
    return tmp_path / "report.html"


def test_it_shows_the_cache_and_keeps_users_text_as_text(report):
    assert not re.search(r"""https?:|<link|url\(""", report.read_text()), "it is self-contained"
    shown = {
        "title": "page.title",
        "active": ACTIVE_CONTENT,
        "chart": f"{width('#volumes .used')} > 400",
        "dedicated": f"Math.round(100 * {width('#lots .bar .within')} / {width('#lots .bar')})",
        "reservation": f"{width('#reservations .bar .within')} > 100",
        "owner": f"{ROWS % '#lots'}[0][1]",
        "entry": f"{ROWS % '#entries'}[0].slice(1, 5)",
        "pin": f"{ROWS % '#sessions'}[0].slice(0, 3)",
        "purge": f"{ROWS % '#purges'}[0].pop()",
    }
    assert dict(zip(shown, measure(report, 1100, f"[{', '.join(shown.values())}]"), strict=True)) == {
        "title": "Lotkeeper: cache",
        "active": 0,
        "chart": True,
        "dedicated": 50,
        "reservation": True,
        "owner": MARKUP,
        "entry": ["declared entry", "cache-0", "a", "4Ki"],
        "pin": ["work", "Pinned", "0"],
        "purge": "a 4Ki in 1 file (OverDedicated)",
    }


def test_it_fits_a_phone_and_follows_dark_mode(report):
    colours = "['backgroundColor', 'color'].map(name => page.defaultView.getComputedStyle(page.body)[name])"
    overflowing, (background, ink) = measure(report, 380, f"[{OVERFLOWING}, {colours}]", DARK)
    assert overflowing == 0
    assert max(map(int, re.findall(r"\d+", background))) < 50 < 200 < min(map(int, re.findall(r"\d+", ink)))


def test_what_waits_or_has_failed_is_shown_with_its_cause(tmp_path):
    short = ShortFileInfo(path=f"/a/{MARKUP}", reason="NoRoom", detail="cache-1 is full")
    figures = {"short_files": {"NoRoom": 2, "Copying": 1}, "examples": [short], "archived_bytes": 2048}
    of_a = LotCopies(lot="a", replicated=False, reason="NoRoom", message="3 files", **figures)
    task = CopyTaskInfo(
        lot="a", path="/a/f", purpose="Mirror", source="cache-0", volume="cache-1", state="Failed", size=1, message='">'
    )
    figures = {"pods": 2, "held_bytes": None, "expiration_time": None}
    waiting = PinSummary(
        name="night", paths=list("12345"), ready=False, reason="FetchFailed", message=MARKUP, **figures
    )
    copies = CopyOverview(lots=[of_a], tasks=[task], queued=0)
    (file := tmp_path / "report.html").write_text(render("cache", Ledger(tree_of()), [], [], copies, [waiting], NOW))

    active, overflowing, copy_rows, pin_rows = measure(
        file, 380, f"[{ACTIVE_CONTENT}, {OVERFLOWING}, {ROWS % '#copies'}, {ROWS % '#sessions'}]"
    )
    assert (active, overflowing) == (0, 0)
    assert copy_rows[::2] == [
        ["a", "NoRoom", "3", "2Ki", "3 files"],
        [f"/a/{MARKUP}", "NoRoom", "cache-1 is full"],
        ["/a/f", "Mirror", "cache-0", "cache-1", "1", "Failed"],
    ]
    assert pin_rows == [["night", f"FetchFailed{MARKUP}", "2", "-", "with its pods", "1, 2, 3 and 2 more"]]
