"""The work of pins, locks and deep trees grows no faster than their number. It is counted in calls, and not timed."""

import cProfile
import pstats

import pytest

from lotkeeper.errors import Refused
from lotkeeper.store import holds
from tests.builders import lot, pin, policy
from tests.unit.folder import BLOCK, blocks, cli, sized
from tests.unit.stage import Stage


def calls_of(action):
    profile = cProfile.Profile()
    profile.runcall(action)
    return pstats.Stats(profile).total_calls


def one_lot(count, room):
    return [lot("a", paths=["/a"], dedicated=blocks(int(count * room)), opportunistic=0)]


def sibling_lots(count, room):
    children = [lot(f"l{n}", "a", paths=[f"/a/{n}"], dedicated=BLOCK, opportunistic=0) for n in range(count)]
    return one_lot(count, room) + children


@pytest.mark.parametrize(("lots", "room"), [(one_lot, 1.5), (one_lot, 0.5), (sibling_lots, 1.5)])
def test_granting_and_keeping_pins_is_linear(stage_of, tmp_path, lots, room):
    def work(count):
        (parent := tmp_path / str(count)).mkdir()
        pins = [pin(f"p{number}", f"/a/{number}") for number in range(count)]
        stage = Stage(database, parent, sized(10**6), *lots(count, room), *pins, uid=str(count))
        for number in range(count):
            stage.folder.write(f"/a/{number}/file")
        stage.keep_pins()
        stage.scan()
        calls = calls_of(stage.keep_pins), calls_of(stage.keep_pins)
        granted = [state for state in stage.run_pass().pins.values() if state.reason == "Pinned"]
        assert len(granted) == count * min(room, 1)
        return calls

    database = stage_of(sized(1)).database
    for few, many in zip(work(50), work(300), strict=True):
        assert many < 7 * few


def test_a_lock_reads_the_other_holds_only_when_it_might_not_fit(stage_of, monkeypatch):
    stage = stage_of(sized(999), *one_lot(20, 1))
    reads, granted = [], holds.granted
    monkeypatch.setattr(holds, "granted", lambda *given: reads.append(given) or granted(*given))
    for number in range(20):
        stage.lock(f"/a/{number}", size=BLOCK)
    assert not reads
    stage.lock("/a/0", size=BLOCK)  # A second lock on the same file needs no more room.
    with pytest.raises(Refused):
        stage.lock("/a/more", size=1)


@pytest.mark.parametrize(("closed", "told"), [(False, "lots deep, and may be 64"), (True, "[Cycle]")])
def test_refusing_a_long_chain_of_lots_is_linear(folder, closed, told):
    def work(count):
        first = lot("l0", f"l{count - 1}") if closed else lot("l0")
        folder.govern(policy(), first, *(lot(f"l{number}", f"l{number - 1}") for number in range(1, count)))
        ran = []
        calls = calls_of(lambda: ran.append(cli("check", "-f", folder.manifests)))
        assert (ran[0].code, told in ran[0].out + ran[0].err) == (1, True)
        return calls

    work(70)  # The first run also imports modules.
    assert work(600) < 7 * work(100)
