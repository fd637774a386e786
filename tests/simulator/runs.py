"""Real runs, each in a thread that moves only when it is told to, so that their steps can be put in any order."""

import errno
import os
import pkgutil
import threading
import time
from contextlib import ExitStack, contextmanager
from importlib import import_module
from stat import S_ISDIR
from unittest.mock import patch

import lotkeeper.volume
from lotkeeper.protocol import OrderVoid
from lotkeeper.volume.worker import carry_out
from tests.simulator.disk import MILLISECOND
from tests.simulator.storage import AttributeCache, path_at, with_habits

_SMALL_BATCH = 3
_FEW_BUCKETS = 16  # of the inventory, so that files share them
_KNOWING_THE_BUCKETS = ("protocol", "store.replication", "volume.scanning.inventory_sync", "volume.scanning.totals")

# A run imports its modules when it needs them. One that did so during a simulation would keep the patched values.
for _module in pkgutil.walk_packages(lotkeeper.volume.__path__, "lotkeeper.volume."):
    import_module(_module.name)


class Killed(BaseException):
    pass


class Run(threading.Thread):
    """It pauses around each request, and before it lists a folder, removes a file or sleeps."""

    def __init__(self, world, row, volume, other_folder=None, shard=0, first=None):
        """`first` is shard 0 of the same run."""
        super().__init__(daemon=True)
        self.world, self.row, self.volume, self.disk = world, row, volume, world.disks[volume]
        self.is_misplaced = other_folder is not None
        self._place = (other_folder, shard, "other-node") if other_folder else (str(self.disk.root), shard, "node")
        self.epoch, self.began = world.epoch, row.started_at
        self.moment, self.over, self.outcome = "start", False, None
        self.request = None  # the last that it made, or is about to make
        self.shards = first.shards if first else []  # all of its run's
        self.shards.append(self)
        self.batch = None  # the oracle's record of what was last confirmed
        self.checked = {}  # by entry: the files as they were when it was first confirmed
        self.taken_entries = set()  # the hidden folders that it may empty
        self.unhidden = {}  # The entries that it had no room to hide, each with whether it has begun to remove it.
        self.attributes = AttributeCache(world.clock)
        self._killed, self._error = False, None
        self._go, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        self.start()

    def step(self):
        self.world.clock.tick()
        self._go.release()
        self._paused.acquire()
        if self._error:
            error, self._error = self._error, None
            raise error

    def kill(self):
        self._killed = True
        while not self.over:
            self.step()

    def pause(self, moment):
        if not self._killed:
            self.moment = moment
            self._paused.release()
            self._go.acquire()
        if self._killed:
            raise Killed

    def run(self):
        self._go.acquire()
        try:
            self.outcome = carry_out(self, *self._place)
        except (Killed, OrderVoid):
            pass
        except BaseException as error:
            self._error = error
        self.over = True
        self._paused.release()

    def ask(self, request):
        self.request = request
        self.pause(f"before {type(request).__name__}")
        reply = self.world.answer(self, request)
        self.pause(f"after {type(request).__name__}")
        return reply

    def path_of(self, descriptor, name=""):
        """None for what is not on the volume, such as scratch files."""
        if not isinstance(descriptor, int):
            return None
        full = os.path.join(os.readlink(f"/proc/self/fd/{descriptor}"), name)
        return full[len(str(self.disk.root)) :] if full.startswith(f"{self.disk.root}/") else None


def _time_here(clock):
    """A Job's node has the right time, whatever the operator's clock says."""
    run = threading.current_thread()
    return clock.now if isinstance(run, Run) and not run.world.is_judging else clock.shown


@contextmanager
def interposed(clock):
    """Gives the product the simulated clock, and has its system calls pause. They are all really made."""

    def in_runs(real, instead):
        def call(*arguments, **options):
            run = threading.current_thread()
            if not isinstance(run, Run) or run.world.is_judging:
                return real(*arguments, **options)
            return instead(run, real, *arguments, **options)

        return call

    def sleep(run, _, seconds):
        due = clock.now + int(seconds * 1000)
        run.pause("sleeping" if seconds > 0.1 else "walking")
        clock.now = max(clock.now, due)

    def scandir(run, real, where):
        if run.path_of(where):
            run.pause("walking")
        return real(where)

    def stat(run, real, what, *, dir_fd=None):
        found = real(what) if dir_fd is None else real(what, dir_fd=dir_fd)
        fields = {name: getattr(found, name) for name in ("st_blocks", "st_atime_ns", "st_mtime_ns")}
        fields["st_ctime_ns"] = run.disk.changed_at(found.st_ino) * MILLISECOND
        if S_ISDIR(found.st_mode) and not run.disk.habits.has_birth_times:  # Arrivals are then judged by it.
            fields["st_mtime_ns"] = fields["st_ctime_ns"]
        found = os.stat_result(tuple(found), fields)
        if run.disk.habits.caches_attributes and run.row.kind == "purge" and (dir_fd or isinstance(what, int)):
            return run.attributes.stat(path_at(dir_fd, what) if dir_fd else path_at(what), found)
        return found

    def changing(run, path, call):
        if path is None:
            return call()
        with run.world.removal(run, path):
            run.attributes.note_own_change(f"{run.disk.root}{path}")
            call()
        if run.disk.room_for_names == "nowhere":
            run.disk.room_for_names = "anywhere"
        return run.pause("deleting")

    def unlink(run, real, name, *, dir_fd=None):
        return changing(run, run.path_of(dir_fd, name), lambda: real(name, dir_fd=dir_fd))

    def rename(run, real, old, new, **folders):
        if str(new).endswith(".removing"):
            entry, hidden = f"{run.path_of(folders['src_dir_fd'], old)}/", f"{run.path_of(folders['dst_dir_fd'], new)}/"
            room = run.disk.room_for_names
            if room == "nowhere" or (room == "above" and entry.count("/") == hidden.count("/")):
                if hidden.count("/") == 2:  # Not even the top folder has room.
                    run.unhidden.setdefault(entry, False)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            with run.world.hiding(run, entry, hidden):
                run.attributes.note_own_change(f"{run.disk.root}{entry[:-1]}")
                real(old, new, **folders)
            return run.pause("deleting")
        return changing(run, run.path_of(folders.get("dst_dir_fd"), new), lambda: real(old, new, **folders))

    hooks = {
        (time, "sleep"): sleep,
        (time, "monotonic"): lambda *_: clock.now / 1000,
        (os, "scandir"): scandir,
        (os, "lstat"): stat,
        (os, "fstat"): stat,
        (os, "unlink"): unlink,
        (os, "rename"): rename,
    }
    with ExitStack() as stack:
        for (module, name), instead in hooks.items():
            stack.enter_context(patch.object(module, name, in_runs(getattr(module, name), instead)))
        stack.enter_context(patch.object(time, "time_ns", lambda: _time_here(clock) * MILLISECOND))
        stack.enter_context(with_habits(in_runs))
        stack.enter_context(patch("lotkeeper.volume.purging.purge.BATCH", _SMALL_BATCH))
        for module in [import_module(f"lotkeeper.{name}") for name in _KNOWING_THE_BUCKETS]:
            stack.enter_context(patch.object(module, "BUCKETS", _FEW_BUCKETS))
        yield
