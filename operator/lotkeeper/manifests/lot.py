"""The Lot resource."""

from collections.abc import Iterator
from posixpath import basename
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from lotkeeper.lots.attribution import divide
from lotkeeper.lots.copies import Copies
from lotkeeper.lots.model import MAX_PARENTS, MAX_PATHS, Amounts, Claim, Lot
from lotkeeper.lots.quantities import exceeds, format_size
from lotkeeper.lots.times import ALWAYS, NEVER, format_time
from lotkeeper.lots.violations import Reason, Violation
from lotkeeper.manifests.fields import UNLIMITED, CopyCount, Count, Model, Name, Owner, Path, Size, Time, bound
from lotkeeper.manifests.parsing import FieldError
from lotkeeper.manifests.peers import MOST_PEERS
from lotkeeper.manifests.selectors import LabelSelector

_MOST_COPIES = 1000


class LotPath(Model):
    path: Path
    """A folder or file, from the root of the cache. It matches whole segments."""
    recursive: bool = True
    """Whether it takes in all folders below. If false, it holds only the files directly in it."""
    exclude: bool = False
    """Whether it is left out of the lot's other paths."""
    # A factory makes no default in the CRD. The API server would add that to every stored Lot, as if it had changed.
    prefix: bool = Field(default_factory=bool)
    """Whether it stands for every name in its folder that starts so, as /hub/models--org-- does. Omitted: false."""

    @model_validator(mode="before")
    @classmethod
    def _prefix_is_of_a_name(cls, given: Any) -> Any:
        # Before the slash is dropped, or /hub/ would claim /hub2 as well.
        if isinstance(given, dict) and given.get("prefix") and basename(str(given.get("path"))) in ("", "."):
            raise FieldError("path", "a prefix ends with the start of a name; to claim a folder, leave prefix out")
        return given

    def claim(self) -> Claim:
        return Claim.written_as(self.path, self.recursive, self.exclude, self.prefix)


class Quota(Model):
    dedicated: Size | None = None
    """Bytes that no purge takes, such as 2Ti, 500GB or unlimited. Omitted: 0."""
    opportunistic: Size | None = None
    """Further bytes, kept while there is room. Omitted: unlimited for a root or where dedicated is, otherwise 0."""
    max_objects: Count | None = None
    """The most files. Omitted: unlimited, or if an ancestor has a limit, its files count as its parents' own."""


class Attribution(Model):
    dedicated: Size | None = None
    """The dedicated bytes that come from this parent."""
    opportunistic: Size | None = None
    """The opportunistic bytes that come from this parent."""
    max_objects: Count | None = None
    """The objects that come from this parent."""

    def by_axis(self) -> dict[int, int | None]:
        given = (self.dedicated, self.opportunistic, self.max_objects)
        return {axis: bound(amount) for axis, amount in enumerate(given) if amount is not None}


class VolumeQuota(Model):
    dedicated: Size = 0
    """The part of the lot's dedicated bytes that is kept on this volume."""
    opportunistic: Size = 0
    """The part of the lot's opportunistic bytes that is kept on this volume."""


class Lifetime(Model):
    creation_time: Time | None = None
    """When the lot becomes active. Omitted: it has always been."""
    expiration_time: Time
    """When its guarantee ends, and its files are the first to go from a full volume: RFC 3339, a date (in UTC), or
    Unix milliseconds."""
    deletion_time: Time | None = None
    """When its files are deleted, however full the volume is. Omitted: they go only from a full volume."""


class ArchiveSettings(Model):
    volume: Name
    """A claim or a bucket of the policy."""
    quota: Size
    """The most that is copied there, such as 50Ti or unlimited. It counts against no other quota."""


class CopySettings(Model):
    min: CopyCount | None = None
    """How many volumes are to hold each file: a number, or all. Omitted: 1."""
    max: CopyCount | None = None
    """How many may hold a file that is much used: a number, or all. Omitted: min."""
    volume_selector: LabelSelector | None = None
    """The volumes that get copies, and count for min. Omitted: all but the archive."""
    archive: ArchiveSettings | None = None
    """Where each file is copied before a purge may take it elsewhere. Only an administrator sets or raises it."""
    peers: list[Name] = Field(default_factory=list, alias="from", max_length=MOST_PEERS)
    """Peers of the policy. Their files under the lot's paths are fetched, where no volume has that path. Only an
    administrator adds one, or then adds to the paths."""

    @model_validator(mode="after")
    def _max_is_not_below_min(self) -> Self:
        if self.max and exceeds(bound(self.min or 1), bound(self.max)):
            raise FieldError("max", "it is below min; raise it, or omit it")
        return self

    def to_copies(self) -> Copies:
        least = bound(self.min or 1)
        further = (bound(self.max) or _MOST_COPIES) - least if least and self.max else 0
        selector = self.volume_selector.tests() if self.volume_selector else ()
        copies = Copies(least, further, selector, peers=tuple(sorted(set(self.peers))))
        if self.archive:
            return copies._replace(archive=self.archive.volume, archive_quota=bound(self.archive.quota))
        return copies


class LotSpec(Model):
    """Who may keep how much, where, and until when."""

    policy: Name = Field(
        json_schema_extra={
            "x-kubernetes-validations": [
                {"rule": "self == oldSelf", "message": "the policy cannot change; make a new Lot instead"}
            ]
        }
    )
    """The LotPolicy, in this namespace, whose tree the lot belongs to. It cannot change."""
    owner: Owner = Field(default_factory=str)
    """A Kubernetes user name, or group:NAME. The owner manages the lot's descendants."""
    parents: list[Name] = Field(default=[], max_length=MAX_PARENTS)
    """The lots that it takes its quota from. Omitted: a root. Naming itself lets its owner change it."""
    paths: list[LotPath] = Field(default=[], max_length=MAX_PATHS)
    """Where its files are."""
    quota: Quota = Field(default_factory=Quota)
    """How much it may keep, summed over the policy's volumes."""
    lifetime: Lifetime | None = None
    """Omitted: it never expires."""
    parent_attributions: dict[Name, Attribution] = Field(default_factory=dict)
    """How the quota is divided among the parents. What is left open is split equally."""
    volume_quotas: dict[Name, VolumeQuota] = Field(default_factory=dict)
    """By the name of a volume, the share that stays on that volume when a purge takes files of the lot."""
    counting: Literal["Copies", "Unique"] = "Copies"
    """Under Unique, a path on several volumes counts once, and spare copies go first. It needs the inventory."""
    copies: CopySettings | None = None
    """On how many volumes its own files are kept. It needs the inventory. Omitted: none is copied."""

    def to_lot(self, name: str) -> Lot:
        parents = [parent for parent in dict.fromkeys(self.parents) if parent != name]
        quota = self._quota(is_root=not parents)
        given = {parent: attribution.by_axis() for parent, attribution in self.parent_attributions.items()}
        shares, misattributed = divide(quota, parents, given)
        creation, expiration, deletion = self._times()
        invalid = [Violation(Reason.INVALID, f"spec.{field}", message) for field, message in self._flaws(quota)]
        return Lot(
            name=name,
            owner=self.owner,
            quota=quota,
            inherits_objects=self.quota.max_objects is None,
            shares=shares,
            self_parent=name in self.parents,
            claims=tuple(path.claim() for path in self.paths),
            creation=creation,
            expiration=expiration,
            deletion=deletion,
            volume_quotas={
                volume: Amounts(bound(share.dedicated), bound(share.opportunistic), None)
                for volume, share in sorted(self.volume_quotas.items())
            },
            counts_unique=self.counting == "Unique",
            flaws=(*invalid, *misattributed),
            copies=self.copies.to_copies() if self.copies else None,
        )

    def _quota(self, *, is_root: bool) -> Amounts:
        dedicated = self.quota.dedicated or 0
        opportunistic = self.quota.opportunistic
        objects = self.quota.max_objects
        if opportunistic is None:
            opportunistic = UNLIMITED if is_root or dedicated == UNLIMITED else 0
        return Amounts(bound(dedicated), bound(opportunistic), None if objects is None else bound(objects))

    def _times(self) -> tuple[int, int, int]:
        life = self.lifetime
        if not life or not (life.creation_time or life.expiration_time or life.deletion_time):
            return ALWAYS, NEVER, NEVER
        creation = ALWAYS if life.creation_time is None else life.creation_time
        return creation, life.expiration_time, NEVER if life.deletion_time is None else life.deletion_time

    def _flaws(self, quota: Amounts) -> Iterator[tuple[str, str]]:
        if quota.dedicated is None and quota.opportunistic is not None:
            yield "quota.opportunistic", "it cannot be bounded where dedicated is unlimited; omit it, or bound both"
        creation, expiration, deletion = self._times()
        if 0 in (creation, expiration, deletion):
            yield "lifetime", "only some of the times are 0; omit those, or omit the lifetime to never expire"
        elif expiration <= creation:
            yield "lifetime.expirationTime", f"it is not after creationTime; write one after {format_time(creation)}"
        elif deletion < expiration:
            yield "lifetime.deletionTime", f"it is before expirationTime; write {format_time(expiration)} or later"
        excluded: dict[tuple[str, bool], bool] = {}
        for index, entry in enumerate(self.paths):
            if excluded.setdefault((entry.claim().path, entry.recursive), entry.exclude) != entry.exclude:
                yield f"paths[{index}].path", f"{entry.path} is both included and excluded; remove one of the two"
        if not self.volume_quotas:
            return
        for axis, field in enumerate(("dedicated", "opportunistic")):
            shares = [getattr(share, field) for share in self.volume_quotas.values()]
            total = None if UNLIMITED in shares else sum(shares)
            if exceeds(total, quota[axis]):
                sizes = f"{format_size(total)}, more than the lot's {format_size(quota[axis])}"
                yield "volumeQuotas", f"the {field} shares add up to {sizes}; lower them, or raise the quota"
