"""Harvests between sites with databases of their own."""

import os
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from threading import Event

import pytest
from aiohttp import web
from sqlalchemy import delete, update

from lotkeeper.clock import clock
from lotkeeper.errors import ApiError
from lotkeeper.keeper.inventory import merge
from lotkeeper.keeper.runs import harvests
from lotkeeper.lots.times import DAY, HOUR, MINUTE, SECOND
from lotkeeper.protocol import (
    AskLots,
    MergePeerFiles,
    NotePeerVolumes,
    OrderVoid,
    PeerFile,
    RunKind,
)
from lotkeeper.store import listings
from lotkeeper.store.models import ChangeRow, PeerFileRow, PeerVolumeRow
from lotkeeper.store.retention import Retention, prune
from tests.unit.copying import mirrored, rewrite, rot
from tests.unit.folder import BLOCK
from tests.unit.stage import TWO, die, heard

ODD = os.fsdecode(b"/a/\xff'\n;%2e ?#")


def files_read(site):
    requests = heard(site, MergePeerFiles)
    return lambda: sorted(file.path for request in requests for file in request.files)


def harvested(world, west, **options):
    outcome = world.harvest(**options)
    assert not outcome.fault, outcome
    assert world.known() == west.listed()
    return outcome.message


def write_many(site, count):
    for number in range(count):
        site.folder.write(f"/many/{number % 50}/{'x' * 200}{number}", 0)
    site.scan()


@pytest.mark.parametrize("is_the_peers", [False, True])
def test_puts_overwrites_and_deletions_arrive(site_of, database, is_the_peers):
    west = site_of("west", database if is_the_peers else None)
    world = site_of("world", None if is_the_peers else database, volumes=())
    world.peer_with(west)
    kept = west.folder.fill("/a", 5) | west.folder.entry("/entry", 2) | {"/entry/", ODD}
    west.folder.write(ODD), west.folder.write("/gone"), west.folder.write("/evicted"), west.scan()
    assert harvested(world, west) == "read 12 files"
    read = files_read(world)
    assert (harvested(world, west), read()) == ("nothing has changed", [])

    west.folder.write("/new"), rewrite(west.folder, "/a/001", size=2), (west.folder.root / "gone").unlink()
    west.scan()
    harvested(world, west)
    assert read() == ["/a/001", "/new"]
    assert world.locate("/a/001")["west/cache-0"].size == 2 * BLOCK
    west.ask_for(action="evict", path="/evicted"), west.run_jobs()
    harvested(world, west)
    assert world.known()["cache-0"].keys() == kept | {"/new"}
    assert world.peer().files == len(kept) + 1


def test_an_entry_that_a_purge_took_is_gone_at_once(world, west):
    west.folder.entry("/entry", 3), west.scan(), world.harvest()
    west.purge(evict_path="/entry", evict_lots=["default"])
    harvested(world, west)
    assert world.known() == {"cache-0": {}}


def test_copies_checksums_and_damage_arrive(site_of, world):
    west = site_of("second", volumes=TWO)
    world.peer_with(west), west.folder.write("/a/f"), west.come_to_rest(), world.harvest()
    west.govern(west.policy(), mirrored()), west.run_jobs(), west.run_jobs()
    harvested(world, west)
    assert [bool(copy.checksum) for copy in world.locate("/a/f").values()] == [True, True]
    west.come_to_rest(), world.harvest()
    rot(west.folder, "/a/f"), west.ask_for(action="validate", checksums=True), west.run_jobs()
    harvested(world, west)
    assert list(world.locate("/a/f")) == ["second/cache-1"]


def test_many_pages_arrive_and_a_harvest_that_was_cut_off_goes_on(world, west):
    write_many(west, 6000)
    run = world.run_pass().running[0].id
    world.carry_out_together({run: "peer/west"}, after={MergePeerFiles: die})
    before = len(world.known()["cache-0"])
    assert 0 < before < 6000
    read = files_read(world)
    harvested(world, west)
    assert len(read()) == 6000 - before
    for number in range(50):
        shutil.rmtree(west.folder.root / f"many/{number}")
    write_many(west, 5000)
    assert harvested(world, west) == "read 5,000 files"


def test_a_peer_that_is_away_keeps_its_rows_and_its_changes_arrive_later(world, west):
    west.folder.write("/old"), west.scan(), world.harvest()
    as_of = world.locate("/old")["west/cache-0"].as_of
    west.meddle = lambda *_: web.Response(status=503)
    west.folder.write("/new"), (west.folder.root / "old").unlink(), west.scan()
    assert world.harvest().fault == world.peer().reason == "PeerUnreachable"
    copy = world.locate("/old")["west/cache-0"]
    assert (copy.away, copy.as_of) == (True, as_of)
    west.meddle = None
    harvested(world, west)
    copy = world.locate("/new")["west/cache-0"]
    assert (copy.away, copy.as_of > as_of, world.peer().reason) == (False, True, "Harvested")


def test_a_change_that_is_committed_after_a_later_harvest_arrives(site_of, database, world, monkeypatch):
    west = site_of("late", database)
    world.peer_with(west), west.scan(), world.harvest()
    is_written, may_commit, note = Event(), Event(), merge.changes.note
    monkeypatch.setattr(merge.changes, "note", lambda *given: (note(*given), is_written.set(), may_commit.wait(60)))
    west.folder.write("/late")
    with ThreadPoolExecutor() as threads:
        scan = threads.submit(west.scan)
        assert is_written.wait(60)
        assert world.harvest().message == "nothing has changed"
        may_commit.set(), scan.result()
    assert harvested(world, west) == "read 1 file"


def test_a_change_arrives_although_the_peers_clock_has_gone_back(world, west):
    west.folder.write("/first"), west.scan()
    west.amend_volume(changed_at=clock() + DAY), world.harvest()
    west.folder.write("/second"), west.scan()
    assert harvested(world, west) == "read 1 file"


def test_a_change_between_two_pages_arrives_with_the_next_harvest(world, west):
    west.scan()
    world.harvest(after={MergePeerFiles: lambda: (west.folder.fill("/during", 50), west.scan())})
    assert len(world.known()["cache-0"]) < 50
    harvested(world, west)


def test_changes_arrive_after_all_history_was_pruned(world, west):
    west.folder.fill("/a", 3), west.scan(), world.harvest()
    west.folder.write("/new"), west.purge(evict_path="/a", evict_lots=["default"])
    prune(west.database, Retention(days=0, rows=0), clock() + 400 * DAY)
    assert harvested(world, west) == "read 1 file"


def test_rows_stay_until_a_peer_whose_database_was_emptied_has_scanned(world, west):
    west.folder.fill("/a", 20), west.scan(), world.harvest()
    west.lose_database()
    (west.folder.root / "a/000").unlink(), west.folder.write("/new")
    world.harvest()
    assert (world.peer().message, world.peer().files) == ("waiting until west has scanned cache-0", 20)
    with pytest.raises(ApiError, match="no scan has listed cache-0"):
        west.api.list_inventory("cache-0")
    west.scan()
    assert harvested(world, west) == "compared, and read 1 file"


def test_a_volume_that_was_replaced_is_compared(world, west):
    west.folder.fill("/a", 3), west.folder.write("/.lotkeeper-volume/id").write_text("a" * 32 + "\n")
    west.scan(), world.harvest()
    shutil.rmtree(west.folder.root / "a"), (west.folder.root / ".lotkeeper-volume/id").write_text("b" * 32 + "\n")
    west.folder.write("/new"), west.scan()
    assert harvested(world, west) == "compared, and read 1 file"


def test_a_peer_that_was_restored_from_a_backup_is_compared(world, west):
    west.folder.write("/old"), west.scan()
    with closing(sqlite3.connect(west.database.url.database)) as live, closing(sqlite3.connect(":memory:")) as backup:
        live.backup(backup)
        west.folder.write("/lost"), west.scan(), world.harvest()
        backup.backup(live)
    assert harvested(world, west) == "compared, and read 0 files"


def test_changes_arrive_that_a_peer_made_after_it_was_restored(world, west):
    with closing(sqlite3.connect(west.database.url.database)) as live, closing(sqlite3.connect(":memory:")) as backup:
        west.folder.write("/old"), west.scan(), live.backup(backup)
        west.folder.write("/twice"), west.scan(), world.harvest()
        backup.backup(live)
    west.folder.write("/new"), west.scan()
    assert harvested(world, west) == "read 2 files"


def test_an_emptied_database_harvests_all_again(world, west):
    west.folder.fill("/a", 3), west.scan(), world.harvest()
    world.lose_database()
    assert world.run_jobs() == [("harvest", "peer/west")]
    assert world.known() == west.listed()


@pytest.mark.parametrize("is_due", [False, True])
def test_a_comparison_repairs_what_was_missed(site_of, database, west, is_due):
    world = site_of("world", database, volumes=())
    world.peer_with(west), west.folder.fill("/a", 9), west.scan(), world.harvest()
    west.folder.write("/missed"), (west.folder.root / "a/000").unlink(), west.scan()
    with west.database.write() as session:  # as when a replica of an earlier release has written
        session.execute(delete(ChangeRow))
    with database.write() as session:
        session.execute(update(PeerFileRow).filter_by(path="/a/001").values(length=1))
    assert world.harvest().message == "read 0 files"
    with database.write() as session:
        session.execute(update(PeerVolumeRow).values(compared_at=clock() - (6 * HOUR if is_due else 0)))
    assert harvested(world, west, compare=not is_due) == "compared, and read 2 files"
    assert world.harvest().message == "nothing has changed"


def test_digests_never_change():
    files = [PeerFile("/b", 1, -2, "md5:0", "/e/", None), PeerFile("/a/\udcff/", 0, 0, None, None, 3)]
    first, second = listings.digests(iter([(0, files[:1]), (255, files[1:]), (256, [])]))
    assert first == "83d1017d196d462c89a019bc5b7c3a146ac3e1612121b79f4845aa9a4bcd370a"
    assert second == "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855"


def test_sites_that_are_each_others_peers_do_not_echo(site_of, west):
    east = site_of("east")
    east.peer_with(west), west.peer_with(east)
    east.folder.write("/east"), west.folder.write("/west"), east.scan(), west.scan()
    east.harvest(), west.harvest()
    assert [site.harvest().message for site in (east, west, east, west)] == ["nothing has changed"] * 4
    assert (list(east.locate("/east")), list(west.locate("/east"))) == (["cache-0"], ["east/cache-0"])
    (east.folder.root / "east").unlink(), east.scan(), east.harvest(), west.harvest()
    assert east.locate("/east") == west.locate("/east") == {}


def test_what_is_no_part_of_a_cache_is_not_told(world, west):
    for path in ("/lost+found/1", "/a/.lotkeeper-12.partial", "/a/lost+found"):
        west.folder.write(path)
    west.scan()
    harvested(world, west)
    assert list(world.known()["cache-0"]) == ["/a/lost+found"]


def test_volumes_and_peers_that_go_are_forgotten(site_of, world, west):
    second = site_of("second", volumes=TWO)
    second.folders["cache-1"].write("/f"), second.come_to_rest(), west.folder.write("/f"), west.scan()
    world.peer_with(west, second), world.harvest()
    assert list(world.locate("/f")) == ["second/cache-1", "west/cache-0"]
    del second.folders["cache-1"]
    second.govern(second.policy()), world.harvest()
    assert list(world.locate("/f")) == ["west/cache-0"]
    world.peer_with(second)
    with world.database.read() as session:
        assert session.query(PeerFileRow).count() == 0


def test_a_harvest_comes_at_its_interval_and_sooner_after_a_failure(world, west):
    assert world.run_jobs() == [("harvest", "peer/west")]
    last = world.run_pass()
    assert (last.running, last.next_at) == ([], last.records.peers["west"].scanned_at + 5 * MINUTE)
    west.stop()
    pauses = []
    for _ in range(8):
        assert world.run_jobs(5 * MINUTE) == [("harvest", "peer/west")]
        row = world.records().peers["west"]
        pauses.append(harvests.due_at(*world.snapshot.policy.peers, row, 0) - row.backoffs["Schedule"].last_at)
        assert not world.run_pass().running
    assert pauses == [seconds * SECOND for seconds in (5, 10, 20, 40, 80, 160, 300, 300)]


def test_a_harvest_of_a_peer_that_has_changed_stores_nothing(world, west):
    west.folder.write("/f"), west.scan()
    (run,) = world.run_pass().running
    outcome = world.carry_out(run.id, before={MergePeerFiles: lambda: world.peer_with(west, policy="other")})
    assert (outcome.interrupted, world.known(), world.peer().reason) == (True, {}, "Harvesting")


def test_a_harvest_and_a_run_on_a_volume_cannot_ask_each_others_steps(site_of, west):
    east = site_of("east")
    east.peer_with(west)
    runs = {run.kind: run.id for run in east.run_pass().running}
    with pytest.raises(OrderVoid, match="a harvest may not ask that"):
        east.ask(runs[RunKind.HARVEST], AskLots())
    with pytest.raises(OrderVoid, match="a scan may not ask that"):
        east.ask(runs[RunKind.SCAN], NotePeerVolumes("", []))
