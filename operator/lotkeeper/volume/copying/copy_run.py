"""A copy run: marks its volume, and carries out the tasks that reviews have planned for it."""

import secrets
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

from lotkeeper.lots.paths import OWN_FOLDER
from lotkeeper.protocol import CopyBatch, CopyTrouble, Finish, Identify, NextCopies, NoteCopies, VolumeFault
from lotkeeper.volume.copying.batch import CopyingBatch
from lotkeeper.volume.copying.claim import ClaimDestination
from lotkeeper.volume.copying.destination import Destination
from lotkeeper.volume.copying.messages import CopyFailed
from lotkeeper.volume.copying.old_copies import OldCopies
from lotkeeper.volume.copying.sources import BucketSource, CopySource, RemoteSource
from lotkeeper.volume.copying.wire import digest_of
from lotkeeper.volume.copying.workers import CopyThreads
from lotkeeper.volume.marker import MARKER, read_marker
from lotkeeper.volume.run import VolumeRun, open_run

_CONNECTIONS = 16
_PAUSE_SECONDS = 0.25


def copy_all(run: VolumeRun) -> Finish:
    token = secrets.token_urlsafe()
    old_copies = OldCopies(run)
    with _as_fault_of_the_volume(), closing(CopyThreads(_connections(run))) as workers:
        destination = _destination(run)
        _mark(run, destination)
        while True:
            handed = run.coordinator.ask(NextCopies(digest_of(token), run.cache.disk()))
            if handed.orders:
                batch = CopyingBatch(run, destination, old_copies, workers)
                with destination.batch():
                    _carry_out(run, handed, batch, token)
                run.coordinator.ask(NoteCopies(list(batch.results.values())))
            elif handed.is_early:
                run.progress("waiting for a sender")
                time.sleep(_PAUSE_SECONDS)
            else:
                destination.tidy()
                return Finish(old_copies.outcome)


def _connections(run: VolumeRun) -> int:
    return run.policy.sources.connections or _CONNECTIONS


@contextmanager
def _as_fault_of_the_volume() -> Iterator[None]:
    try:
        yield
    except PermissionError as error:
        message = f"the Job may not write {OWN_FOLDER[1:]}/ at the top of the cache ({error.strerror})"
        raise VolumeFault("PermissionDenied", f"{message}; run as its owner (spec.job.runAsUser)") from None
    except OSError as error:
        raise VolumeFault("RunFailed", f"{error}; check the volume") from None


def _destination(run: VolumeRun) -> Destination:
    if not run.cache.is_bucket:
        return ClaimDestination(run)
    # botocore is slow to import.
    from lotkeeper.volume.copying.bucket import BucketDestination

    return BucketDestination(run)


def _mark(run: VolumeRun, destination: Destination) -> None:
    if read_marker(run.cache) == "":
        destination.mark(secrets.token_hex(16))
    if not (marker := read_marker(run.cache)):
        raise VolumeFault("RunFailed", f"{OWN_FOLDER[1:]}/{MARKER} cannot be read as the volume's marker; remove it")
    run.coordinator.ask(Identify(marker))


def _carry_out(run: VolumeRun, handed: CopyBatch, batch: CopyingBatch, token: str) -> None:
    if not handed.source:
        batch.work_in_place(handed.orders)
        return
    with ExitStack() as stack:
        try:
            source = stack.enter_context(closing(_source(run, handed, token, stack)))
        except VolumeFault as fault:  # which is not this volume's
            for order in handed.orders:
                batch.fail(order.id, CopyFailed(str(fault), CopyTrouble.SOURCE_CHANGED))
        else:
            batch.receive(handed.orders, source)


def _source(run: VolumeRun, handed: CopyBatch, token: str, stack: ExitStack) -> CopySource:
    if handed.url:
        # urllib3 is slow to import.
        from lotkeeper.volume.copying.peer_source import PeerSource

        return PeerSource(run, handed.source, handed.url, _connections(run))
    if handed.sender:
        return RemoteSource(handed.source, handed.sender, token)
    order = replace(run.order, volume=handed.source)
    return BucketSource(stack.enter_context(open_run(order, run.coordinator, "", "", run.mounted)), handed.orders)
