"""Answers about lots. Most need only the tree, so they are worked out here, for the API and the CLI alike."""

from lotkeeper.answers.base import Answer
from lotkeeper.errors import UserError
from lotkeeper.lots.model import Amounts, Lot
from lotkeeper.lots.times import ALWAYS, LAST, NEVER, rfc3339
from lotkeeper.lots.tree import Tree
from lotkeeper.lots.usage import Ledger
from lotkeeper.manifests.status import LotUsage


class AmountsInfo(Answer):
    dedicated: int | None
    opportunistic: int | None
    objects: int | None

    @staticmethod
    def of(amounts: Amounts) -> "AmountsInfo":
        return AmountsInfo(**amounts._asdict())

    def amounts(self) -> Amounts:
        return Amounts(self.dedicated, self.opportunistic, self.objects)


class PathInfo(Answer):
    path: str
    recursive: bool
    exclude: bool
    prefix: bool = False
    """Left out unless it is set."""


class LifetimeInfo(Answer):
    creation_time: str
    """The start of 1970 if the Lot has none."""
    expiration_time: str
    deletion_time: str
    """The end of 9999 if the Lot has none."""

    @staticmethod
    def of(lot: Lot) -> "LifetimeInfo":
        return LifetimeInfo(
            creation_time=rfc3339(max(lot.creation, 0)),
            expiration_time=rfc3339(lot.expiration),
            deletion_time=rfc3339(min(lot.deletion, LAST)),
        )


class LotInfo(Answer):
    name: str
    owner: str
    phase: str
    """Scheduled, Active, Expired or Reclaimed."""
    parents: list[str]
    paths: list[PathInfo]
    quota: AmountsInfo
    lifetime: LifetimeInfo | None
    """null if it never expires."""
    usage: LotUsage

    @staticmethod
    def of(ledger: Ledger, name: str, at: int) -> "LotInfo":
        lot = ledger.tree[name]
        return LotInfo(
            name=name,
            owner=lot.owner,
            phase=lot.phase(at),
            parents=list(lot.shares),
            paths=[PathInfo(**claim.as_written()) for claim in lot.claims],
            quota=AmountsInfo.of(lot.quota),
            lifetime=LifetimeInfo.of(lot) if lot.expires else None,
            usage=LotUsage.of(ledger.usage(name)),
        )


class LotList(Answer):
    lots: list[LotInfo]

    @staticmethod
    def of(ledger: Ledger, at: int) -> "LotList":
        return LotList(lots=[LotInfo.of(ledger, name, at) for name in sorted(ledger.tree.lots)])


class LotNames(Answer):
    lots: list[str]


class OwnerInfo(Answer):
    path: str
    lot: str
    owner: str
    owners: list[str]
    """Those of the lot and of its ancestors, the nearest first."""

    @staticmethod
    def of(tree: Tree, path: str, at: int) -> "OwnerInfo":
        name = tree.holder(path, at)
        owners = [tree[lot].owner for lot in tree.lineage(name) if tree[lot].owner]
        return OwnerInfo(path=path, lot=name, owner=tree[name].owner, owners=list(dict.fromkeys(owners)))


class RoomInfo(Answer):
    path: str
    lot: str
    bytes: int | None
    objects: int | None

    @staticmethod
    def of(ledger: Ledger, path: str, at: int) -> "RoomInfo":
        name = ledger.tree.holder(path, at)
        return RoomInfo(path=path, lot=name, **ledger.room(name)._asdict())


class CapacityInfo(Answer):
    lot: str
    available: AmountsInfo
    peak: AmountsInfo
    """The most that its children reserve at one instant of the window."""

    @staticmethod
    def of(tree: Tree, name: str, start: int | None, end: int | None) -> "CapacityInfo":
        start = ALWAYS if start is None else start
        end = NEVER if end is None else end
        if start >= end:
            raise UserError("to: the window is empty; give an end after the start")
        found = tree.capacity(name, start, end)
        return CapacityInfo(lot=name, available=AmountsInfo.of(found.available), peak=AmountsInfo.of(found.peak))


class UsagePoint(Answer):
    time: str
    volume: str
    bytes: int
    objects: int


class LotHistory(Answer):
    lot: str
    samples: list[UsagePoint]
    """The latest first."""
