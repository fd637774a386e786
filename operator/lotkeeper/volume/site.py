"""Everything that a run works with: its order, made ready for use, and the volume."""

import logging
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace

from lotkeeper.lots.protection import Protection
from lotkeeper.lots.tree import Tree
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.volume.files import Files
from lotkeeper.volume.folders import Folders, open_volume
from lotkeeper.volume.protocol import Order, Overseer, Progress
from lotkeeper.volume.xrootd import XRootD

_PROGRESS_SECONDS = 2

log = logging.getLogger(__name__)


@dataclass
class Site:
    order: Order
    overseer: Overseer
    policy: PolicySpec
    tree: Tree
    protection: Protection
    volume: Folders
    cache: Folders
    layout: Files
    _last_progress: float = field(default_factory=time.monotonic)

    def progress(self, activity: str) -> None:
        """Tells the overseer now and then, which also shows that the run is alive."""
        if time.monotonic() - self._last_progress >= _PROGRESS_SECONDS:
            log.info("%s", activity)
            self.overseer.ask(Progress(activity))
            self._last_progress = time.monotonic()

    @contextmanager
    def reopened(self) -> Iterator["Site"]:
        """The same site, with descriptors of its own and the present list of mounts: for one batch, in one thread."""
        with closing(self.volume.reopened()) as volume, closing(self.cache.reopened()) as cache:
            yield replace(self, volume=volume, cache=cache, layout=_layout(self.order, self.policy, volume))


@contextmanager
def open_site(order: Order, overseer: Overseer, root: str) -> Iterator[Site]:
    policy = parse(PolicySpec, order.policy, "spec")
    tree = Tree(policy.lot_rules(), order.lots)
    protection = Protection(tree, order.at, policy.purge.keep, order.holds, order.doubts)
    with open_volume(root, policy.volumes.sub_path) as (volume, cache):
        yield Site(order, overseer, policy, tree, protection, volume, cache, _layout(order, policy, volume))


def _layout(order: Order, policy: PolicySpec, volume: Folders) -> Files:
    if policy.volumes.layout == "XRootD":
        return XRootD(volume, policy.volumes.sub_path, policy.volumes.mount_path or order.task.mount_path)
    return Files()
