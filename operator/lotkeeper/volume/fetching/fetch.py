"""A fetch: carries out the volume's transfers, several at a time."""

from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing

from lotkeeper.protocol import Finish, NextTransfers, Outcome, Transfer
from lotkeeper.volume.fetching.connections import Connections
from lotkeeper.volume.fetching.file import FileFetch
from lotkeeper.volume.fetching.folder import FolderFetch
from lotkeeper.volume.fetching.sources.access import SourceAccess
from lotkeeper.volume.fetching.sources.readers import Readers
from lotkeeper.volume.fetching.transfer import SharedByFetches
from lotkeeper.volume.run import VolumeRun

_CONNECTIONS = 16
_THREADS_PER_CONNECTION = 3  # the others write the small files that have come, so that no connection is idle
_LOOK_AGAIN_SECONDS = 1


def fetch_all(run: VolumeRun) -> Finish:
    connections = run.policy.sources.connections or _CONNECTIONS
    with (
        closing(SourceAccess(run.policy, run.mounted)) as access,
        closing(Readers(access, run.cache, connections)) as readers,
    ):
        shared = SharedByFetches(run, access, readers, Connections(connections))
        if connections > 1:
            _fetch_side_by_side(shared, connections * _THREADS_PER_CONNECTION)
        else:
            while transfers := run.coordinator.ask(NextTransfers([])):
                _carry_out(shared, transfers[0])
    return Finish(Outcome(), has_written_nothing=not shared.rooms.has_granted)


def _carry_out(shared: SharedByFetches, transfer: Transfer) -> None:
    (FolderFetch if transfer.is_folder else FileFetch)(shared, transfer).carry_out()


def _fetch_side_by_side(shared: SharedByFetches, width: int) -> None:
    under_way: dict[Future[None], Transfer] = {}
    threads = ThreadPoolExecutor(width)
    try:
        while True:
            if len(under_way) <= width:
                paths = {each.path for each in under_way.values()}  # with those whose pins have ended since
                for transfer in shared.run.coordinator.ask(NextTransfers([each.id for each in under_way.values()])):
                    if transfer.path not in paths:
                        under_way[threads.submit(_carry_out, shared, transfer)] = transfer
            if not under_way:
                return
            for ended in wait(under_way, _LOOK_AGAIN_SECONDS, FIRST_COMPLETED).done:
                ended.result()
                del under_way[ended]
    finally:
        shared.is_over.set()
        threads.shutdown(cancel_futures=True)
