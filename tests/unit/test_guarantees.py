"""No lot is taken below its guarantee while another lot's overage could serve, and no marker lifts one."""

from contextlib import ExitStack

import pytest

from tests.builders import lot, pin
from tests.unit.folder import blocks, sized

QUIET = lot("quiet", paths=["/quiet"], dedicated=blocks(20))
NOISY = lot("noisy", paths=["/noisy"], dedicated=blocks(10))


def write_model(folder, is_entry, size=18):
    """With the young file, the quiet lot is one block above its guarantee."""
    folder.write("/quiet/new", 21 - size, age=0)
    if is_entry:
        return folder.entry("/quiet/model", size, age=9000)
    folder.write("/quiet/model.gguf", size, age=9000)
    return {"/quiet/model.gguf"}


@pytest.mark.parametrize("is_entry", [True, False])
@pytest.mark.parametrize("size", [18, 2])
def test_a_purge_waits_for_a_neighbors_burst_to_age(folder, is_entry, size):
    folder.govern(sized(50), QUIET, NOISY)
    model = write_model(folder, is_entry, size)
    folder.fill("/noisy", 27, age=-27)
    (run,) = folder.answer("purge", code=3)["runs"]
    assert (run["freedBytes"], "the guarantee of quiet was kept" in run["message"]) == (0, True)
    folder.fill("/noisy", 27)
    assert (folder.purge(), model <= folder.files()) == ({"noisy": 8}, True)


@pytest.mark.parametrize("sizes", [[27], [1] * 27, [1] * 8 + [19]])
def test_a_purge_waits_for_a_neighbor_to_close_its_files(folder, sizes):
    folder.govern(sized(50), QUIET, NOISY)
    model = write_model(folder, is_entry=True)
    with ExitStack() as opened:
        for number, size in enumerate(sizes):
            folder.write(f"/noisy/{number}", size)
            opened.enter_context((folder.root / f"noisy/{number}").open())
        (run,) = folder.answer("purge", code=3)["runs"]
    assert (model <= folder.files(), "quiet was kept" in run["message"]) == (True, True)


@pytest.mark.parametrize("is_entry", [True, False])
def test_the_guarantee_yields_only_when_no_overage_can_ever_serve_and_that_is_said(stage_of, is_entry):
    stage = stage_of(sized(50), QUIET, NOISY, pin("work", "/noisy"))
    model = write_model(stage.folder, is_entry)
    stage.folder.fill("/noisy", 27)
    stage.keep_pins()
    assert "quiet would lose 68Ki" in stage.purge(dry_run=True).message
    outcome = stage.purge()
    assert (model & stage.folder.files(), outcome.below_guarantee) == (set(), {"quiet": blocks(17)})
    assert "quiet lost 68Ki of its dedicated bytes" in outcome.message


def test_a_file_that_fits_the_overage_goes_before_an_older_one_that_does_not(folder):
    folder.govern(sized(27, high=27, low=24), QUIET, lot("other", paths=["/other"], dedicated=blocks(2)))
    folder.write("/quiet/large", 4, age=9000), folder.write("/quiet/rest", 17), folder.write("/quiet/small", 2, age=600)
    folder.fill("/other", 4)
    assert folder.purge() == {"quiet": 1, "other": 1}
    assert "/quiet/large" in folder.files()


def test_the_rounding_to_whole_files_is_no_broken_guarantee(stage_of):
    stage = stage_of(sized(201, high=201, low=100), lot("a", paths=["/a"], dedicated=blocks(201) - 100))
    stage.folder.fill("/a", 201)
    outcome = stage.purge()
    assert (outcome.freed().objects, outcome.below_guarantee, outcome.shortfall.bytes) == (1, {}, blocks(100))


def family(top):
    parent = lot("astro", paths=["/astro"], dedicated=blocks(30))
    children = {"survey": 20, "sims": 10}
    return [parent, *(lot(name, "astro", paths=[f"{top}/{name}"], dedicated=blocks(n)) for name, n in children.items())]


def test_a_marker_in_a_parents_folder_does_not_join_its_children(folder):
    folder.govern(sized(35, low=28), *family("/astro"))
    folder.write("/astro/zarr.json", 0, age=600)
    survey = folder.fill("/astro/survey", 10, age=9000)
    folder.entry("/astro/sims/cold", 11, age=8000)
    warm = folder.entry("/astro/sims/warm", 11)
    (run,) = folder.answer("purge")["runs"]
    assert folder.files() == survey | warm | {"/astro/zarr.json"}
    assert "/astro does not go whole, since the lot" in run["message"]


def test_an_entry_with_a_guarantee_inside_it_stays_whole(folder):
    folder.govern(sized(35, low=28), *family("/astro/model"))
    files = folder.entry("/astro/model", 1) | folder.fill("/astro/model/survey", 10) | folder.fill("/astro/model/x", 22)
    (run,) = folder.answer("purge", code=3)["runs"]
    assert (folder.files(), "is left alone, since the lot" in run["message"]) == (files, True)
