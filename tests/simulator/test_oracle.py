"""Each of these faults once went unnoticed. With the fault put back into the product, the simulator must object."""

import os
import tempfile
from contextlib import closing, contextmanager
from copy import copy
from pathlib import Path

import pytest

from lotkeeper.store.database import Database
from lotkeeper.store.schema import migrate
from tests.builders import require
from tests.simulator.machine import HOUR, MINUTE, Simulation
from tests.simulator.oracle import BLOCK, Broken
from tests.simulator.storage import KINDS

LOCAL, WITHOUT_READS, CACHING = KINDS
NOW = (None, 0)
VOLUME = "lotkeeper.volume"


@contextmanager
def simulation(habits):
    require(os.path.isdir("/proc/self/fd") and os.path.isdir("/dev/shm"), "Linux")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as scratch, closing(Database(Path(scratch, "db"))) as database:
        migrate(database)
        state = Simulation(database, scratch)
        quota = {"dedicated": 3 * BLOCK, "opportunistic": None, "objects": None, "unique": False, "life": None}
        content = [((f"/junk/f{number}", 1, HOUR), 1) for number in range(4)]
        try:
            state.begin(1, {"a": quota, "b": quota}, content, [], set(), False, habits)
            state.time_passes(moment=NOW, span=3 * MINUTE)
            yield state
        finally:
            state.teardown()


def arrival(state):
    state.a_file_arrives_with_old_dates(moment=NOW, volume=0, path="/junk/index", blocks=1)


def using_a_chosen_file(action):
    def scenario(state):
        state.fill_a_volume(moment=NOW, volume=0, folder="/junk", age=HOUR)
        state.use_a_file_that_is_about_to_go(moment=NOW, number=0, action=action)

    return scenario


def no_room(state):
    state.a_volume_has_no_room_for_another_name(moment=NOW, volume=0, room="above", entry=("/b/model", [1], HOUR))


def wrong_clock(state):
    state.the_operators_clock_is_wrong_for_a_while(moment=NOW, error=365 * 24 * HOUR)
    state._fill(state.world.disks["cache-0"], "/junk", HOUR)
    state.world.look()


def hidden_files(state):
    state.fill_a_volume(moment=NOW, volume=0, folder="/a/.snapshot", age=HOUR)


def burst(age):
    return lambda state: state.a_neighbour_bursts(is_entry=True, over=3, age=age)


def flood(with_files):
    return lambda state: state.one_lot_uses_up_the_inodes(name="b", with_files=with_files)


# The storage, what happens on it, the function that is broken with what it then returns, and the promise that fails.
FAULTS = {
    "old dates": (LOCAL, arrival, f"{VOLUME}.walk.arrival_times", {}, "just arrived"),
    "old dates without birth times": (CACHING, arrival, f"{VOLUME}.walk.arrival_times", {}, "just arrived"),
    "open files": (
        LOCAL,
        using_a_chosen_file("hold_open"),
        f"{VOLUME}.storage.file_use._is_open_elsewhere",
        None,
        "open",
    ),
    "stale attributes": (
        CACHING,
        using_a_chosen_file("rewrite"),
        "tests.simulator.storage.AttributeCache.refresh",
        None,
        "young",
    ),
    "no room to rename": (LOCAL, no_room, f"{VOLUME}.purging.hiding.upwards", [], "explained|whole"),
    "a clock jump": (LOCAL, wrong_clock, "lotkeeper.keeper.clock_jumps.rewind", None, "full"),
    "a folder named .snapshot": (
        LOCAL,
        hidden_files,
        f"{VOLUME}.storage.filesystems.Filesystem.is_snapshot_folder",
        True,
        "full",
    ),
    "old overage": (
        WITHOUT_READS,
        burst(HOUR),
        "lotkeeper.lots.plan.Planner._ranked",
        [(0, "b")],
        "overage goes first",
    ),
    "young overage": (LOCAL, burst(0), f"{VOLUME}.scanning.candidates.Candidates.waiting", {}, "waits for young"),
    "empty folders": (LOCAL, flood(False), f"{VOLUME}.purging.empties.Empties._unprotected", [], "full|low mark"),
    "empty files": (LOCAL, flood(True), f"{VOLUME}.purging.empties._surplus_of_empty_files", {}, "full|low mark"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_simulator_objects_to_a_fault_and_not_to_its_fix(monkeypatch, fault):
    habits, scenario, function, result, promise = FAULTS[fault]

    def play():
        with simulation(habits) as state:
            scenario(state)
            state._finish_runs()
            state.things_go_quiet(with_new_lots=False)

    play()
    monkeypatch.setattr(function, lambda *_, **__: copy(result))
    with pytest.raises(Broken) as broken:
        play()
    assert any(word in broken.value.promise for word in promise.split("|")), broken.value
