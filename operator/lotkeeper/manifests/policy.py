"""The LotPolicy resource."""

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Annotated, Literal, Self
from urllib.parse import quote

from pydantic import AfterValidator, Field, model_validator

from lotkeeper.lots import paths
from lotkeeper.lots.fill import Disk, Fill, Watermarks, measure
from lotkeeper.lots.model import Contraction, Lot, Rules
from lotkeeper.lots.protection import Hold, Protection
from lotkeeper.lots.stages import Stage
from lotkeeper.lots.times import DAY, SECOND
from lotkeeper.lots.tree import Tree
from lotkeeper.manifests.buckets import Bucket
from lotkeeper.manifests.fields import (
    Capacity,
    Duration,
    Interval,
    Model,
    Name,
    Path,
    Percentage,
    Text,
    Watermark,
    spelled,
)
from lotkeeper.manifests.job import JobSettings
from lotkeeper.manifests.parsing import FieldError
from lotkeeper.manifests.peers import MOST_PEERS, VOLUME_NAME, Peer, UrlTemplate
from lotkeeper.manifests.selectors import LabelSelector
from lotkeeper.manifests.sources import SourceSettings, Url, is_allowed

ENTRY_MARKER = ".lotkeeper-entry"
DEFAULT_NOTICE = 7 * DAY

_MOST_PATTERNS = 100
_MOST_BUCKETS = 32

StageName = Literal["Deleted", "Expired", "OverOpportunistic", "OverObjects", "OverDedicated", "WithinDedicated"]
SubPath = Annotated[Text, AfterValidator(lambda path: paths.normalise(path or "/"))]


class Selector(LabelSelector):
    @model_validator(mode="after")
    def _selects_something(self) -> Self:
        if not self.match_labels and not self.match_expressions:
            raise ValueError("an empty selector would purge every claim in the namespace; give matchLabels")
        return self


class Volumes(Model):
    claim_names: list[Name] = Field(default=[])
    """PersistentVolumeClaims in this namespace."""
    selector: Selector | None = None
    """Selects further claims by their labels, such as those of a StatefulSet."""
    buckets: list[Bucket] = Field(default_factory=list, max_length=_MOST_BUCKETS)
    """S3 buckets that are volumes too."""
    sub_path: SubPath = spelled("")
    """The folder of each claim that the lot path / stands for."""
    mount_path: Path | None = None
    """Where the cache mounts the claim, to follow its absolute symlinks. Omitted: as in the cache's pod."""
    layout: Literal["Files", "XRootD"] = "Files"
    """Under XRootD, a file and its .cinfo file are one object."""
    capacity: Capacity | None = None
    """The size of each claim. If set, the fill is the files' bytes over it, not the filesystem's figure."""
    url: UrlTemplate | None = None
    """Where the cache itself serves each claim's files, such as https://{volume}.cache.example. In a policy without
    claims it is for the buckets."""

    @model_validator(mode="after")
    def _buckets_fit(self) -> Self:
        if self.buckets and self.layout == "XRootD":
            raise FieldError("buckets", "an XRootD cache is never in a bucket; give them a policy of their own")
        for index, bucket in enumerate(self.buckets):
            earlier = self.buckets[:index]
            if bucket.name in (*self.claim_names, *(other.name for other in earlier)):
                raise FieldError(f"buckets[{index}].name", f"another volume is named {bucket.name}; rename one")
            for other in filter(bucket.overlaps, earlier):
                raise FieldError(f"buckets[{index}].url", f"it overlaps {other.url}; give each a folder of its own")
        return self

    @property
    def has_claims(self) -> bool:
        return bool(self.claim_names or self.selector)

    def url_of(self, volume: str) -> str | None:
        if not self.url or (self.has_claims and self.bucket(volume)):
            return None
        return self.url.replace(VOLUME_NAME, volume)

    def bucket(self, name: str) -> Bucket | None:
        return next((bucket for bucket in self.buckets if bucket.name == name), None)

    def selects(self, claim: str, labels: Mapping[str, str]) -> bool:
        return claim in self.claim_names or bool(self.selector and self.selector.matches(labels))


class WatermarkSettings(Model):
    high: Watermark = spelled("90%")
    """A purge starts at or above this fill: a percentage, or a size with a unit."""
    low: Watermark | None = None
    """A purge stops at this fill. Omitted: 8/9 of high."""
    inodes_high: Percentage = spelled("90%")
    """A purge also starts when this percentage of the filesystem's inodes is in use."""
    inodes_low: Percentage | None = None
    """Such a purge stops at this percentage. Omitted: 8/9 of inodesHigh."""

    @model_validator(mode="after")
    def _low_is_below_high(self) -> Self:
        marks = (("high", self.high, "low", self.low), ("inodesHigh", self.inodes_high, "inodesLow", self.inodes_low))
        for high_field, high, low_field, low in marks:
            if not high:
                raise FieldError(high_field, "at 0 the volume would always be full; write a mark above 0")
            if low is not None and isinstance(low, Fraction) == isinstance(high, Fraction) and low >= high:
                raise FieldError(low_field, f"it is not below {high_field}; lower it, or omit it for 8/9 of that")
        return self


class ScanSettings(Model):
    interval: Interval = None
    """The longest time between two scans of a volume, or auto, as when it is omitted: 5m, or ten times the last scan's
    length, and 1h while the watch sees nothing move. They come sooner as the high mark nears."""
    watch: bool | None = None
    """Whether a small Job beside the cache's pod reads df every two seconds. Omitted: where the interval is auto."""
    shards: int = Field(default=1, ge=1, le=64)
    """The number of pods that share each scan, purge and validation of one volume."""
    concurrency: int | None = Field(default=None, ge=1, le=1024)
    """The most requests that one pod has under way to the storage. Omitted: as many as help, up to 128."""

    @model_validator(mode="after")
    def _pauses(self) -> Self:
        if self.interval is not None and self.interval < SECOND:
            raise FieldError("interval", "scans would never pause; write 1s or more")
        return self

    @property
    def watches(self) -> bool:
        return self.interval is None if self.watch is None else self.watch


class PurgeSettings(Model):
    order: list[StageName] = spelled(["Deleted", "Expired", "OverOpportunistic", "OverObjects", "OverDedicated"])
    """The stages of a purge. It may end in WithinDedicated, which takes guaranteed files."""
    min_age: Duration = spelled("5m")
    """Files that were written, or that arrived, more recently than this stay."""
    keep: list[Text] = Field(default=[])
    """Globs of files and folders that are never deleted. One without a slash matches a name at any depth."""
    grace: Duration = spelled("15m")
    """How long files stay after a new policy or an empty database, and under a Lot just deleted or not yet accepted."""
    warn_before: Duration | None = None
    """How long before its expirationTime and its deletionTime a Lot warns of them. Omitted: 7d."""
    enforce_limits: bool = False
    """Whether OverOpportunistic and OverObjects also run below the high mark."""
    dry_run: bool = False
    """Whether purges only record what they would take."""
    suspend: bool = False
    """Whether purges are stopped, those under way too. Scans go on."""

    @model_validator(mode="after")
    def _order_makes_sense(self) -> Self:
        if len(set(self.order)) < len(self.order):
            raise FieldError("order", "a stage is listed twice; list each once")
        if "WithinDedicated" in self.order[:-1]:
            raise FieldError("order", "WithinDedicated takes guaranteed files; put it last, or leave it out")
        return self

    @property
    def notice(self) -> int:
        return DEFAULT_NOTICE if self.warn_before is None else self.warn_before

    def stages(self) -> list[Stage]:
        return [Stage(name) for name in self.order]


def _folder_glob(glob: str) -> str:
    if "**" in glob:
        raise ValueError("** is not supported; write one /* for each level, or use markers for any depth")
    if not glob.startswith("/") or (normal := paths.normalise(glob)) == "/":
        raise ValueError("it must name folders from the root of the cache, such as /datasets/*")
    return normal


def _marker(name: str) -> str:
    if name in ("", ".", "..") or set(name) & set("/*\0") or len(name.encode()) > paths.MAX_NAME_BYTES:
        raise ValueError("a marker is the exact name of a file, such as _SUCCESS; for a glob of folders, use folders")
    return name


class EntrySettings(Model):
    detect: bool = True
    """Whether the caches of known tools are recognised, such as Hugging Face's, Go's, uv's and Zarr stores."""
    folders: list[Annotated[Text, AfterValidator(_folder_glob)]] = Field(default=[], max_length=_MOST_PATTERNS)
    """Globs of folders that are entries, such as /datasets/*. A * does not match a slash."""
    markers: list[Annotated[Text, AfterValidator(_marker)]] = Field(default=[], max_length=_MOST_PATTERNS)
    """A folder that holds a file of one of these names is an entry. .lotkeeper-entry always counts."""


class LotRules(Model):
    strict_hierarchy: bool = True
    """Whether children must fit in their parents: the three axioms."""
    contraction: Contraction = Contraction.NONE
    """What may not be lowered: nothing (None), what children hold (Strict), active lots (Alive), any lot (Always)."""
    admin_override: bool = False
    """Whether administrators pass the contraction rules."""
    enforce_ownership: bool = True
    """Whether only owners may change, pin and evict lots. If false, RBAC alone decides."""
    admission: Literal["Deny", "Warn"] = "Deny"
    """Under Warn, a Lot that clashes with others is admitted with a warning, and waits. Flux needs this."""


class InventorySettings(Model):
    enabled: bool = False
    """Whether scans keep each volume's files in SQL, for locate, du, validate, copies and Unique counting."""


class Origin(Model):
    path: Path
    """A folder of the cache."""
    url: Url
    """The URL that the folder stands for. It must match allowedSources."""


class PolicySpec(Model):
    """One cache: its volumes, its watermarks, and the rules for its lots."""

    volumes: Volumes = Field(default_factory=Volumes)
    """The claims and buckets that hold the cache. A policy with peers may have none."""
    watermarks: WatermarkSettings = spelled({})
    """When a purge starts and stops, on each volume."""
    scan: ScanSettings = spelled({})
    """How usage is measured."""
    purge: PurgeSettings = spelled({})
    """What a purge takes."""
    # A factory makes no default in the CRD, which a replica of the release before would refuse during an upgrade.
    entries: EntrySettings = Field(default_factory=EntrySettings)
    """The folders that are of no use in part, and go whole or stay whole."""
    rules: LotRules = spelled({})
    """Which lots are accepted."""
    default_lot: Name = "default"
    """The lot of the files that no lot claims. Until it is applied, it has nothing dedicated."""
    job: JobSettings = spelled({})
    """How the Jobs' pods run."""
    inventory: InventorySettings = spelled({})
    """The list of files in SQL."""
    allowed_sources: list[Url] = Field(default=[])
    """URL prefixes that files may be fetched from, redirects included. file:/// allows copies within the volume."""
    origins: list[Origin] = Field(default=[])
    """Where a pinned or locked file that is absent is fetched from."""
    sources: SourceSettings = Field(default_factory=SourceSettings)
    """How sources are reached: credentials, a proxy, a private CA."""
    peers: list[Peer] = Field(default_factory=list, max_length=MOST_PEERS)
    """The policies of other sites whose inventories are harvested, for locate and for the lots' copies.from."""

    @model_validator(mode="after")
    def _has_volumes_or_peers(self) -> Self:
        if not (self.volumes.has_claims or self.volumes.buckets or self.peers):
            field = "volumes.claimNames" if "volumes" in self.model_fields_set else "volumes"
            raise FieldError(field, "the policy has no volume; give claimNames, a selector or buckets, or else peers")
        for index, peer in enumerate(self.peers):
            for other in self.peers[:index]:
                if other.name == peer.name:
                    raise FieldError(f"peers[{index}].name", f"another peer is named {peer.name}; rename one")
                if other.policy_url == peer.policy_url:
                    raise FieldError(f"peers[{index}].policy", f"the peer {other.name} is that policy; remove one")
        return self

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        if self.volumes.layout == "XRootD" and (self.entries.folders or self.entries.markers):
            raise FieldError("entries", "XRootD fetches each missing file anew, so it has none; remove them")
        capacities = {f"buckets[{index}].": bucket.capacity for index, bucket in enumerate(self.volumes.buckets)}
        high = self.watermarks.high
        for field, capacity in {"": self.volumes.capacity, **capacities}.items():
            if capacity and not isinstance(high, Fraction) and high > capacity:
                message = f"it is above volumes.{field}capacity, so no purge would start; lower it"
                raise FieldError("watermarks.high", message)
        for index, origin in enumerate(self.origins):
            if not is_allowed(origin.url, self.allowed_sources):
                raise FieldError(f"origins[{index}].url", f"{origin.url} is not allowed; add it to allowedSources")
            if refusal := self.sources.refusal(origin.url, origin.path):
                raise FieldError(f"origins[{index}].url", refusal)
        return self

    def peer_by_key(self, key: str) -> Peer | None:
        return next((peer for peer in self.peers if peer.key == key), None)

    def source_refusal(self, url: str, path: str) -> str:
        """Why `url` may not be fetched to `path`. Empty if it may."""
        if not is_allowed(url, self.allowed_sources):
            allowed = ", ".join(self.allowed_sources) or "none"
            return f"{url} does not match the policy's allowedSources ({allowed}); add it there"
        return self.sources.refusal(url, path)

    def measure(self, disk: Disk, file_bytes: int, claim_size: int | None = None, volume: str = "") -> Fill:
        """A volume's fill, by this policy's capacity and watermarks."""
        marks = self.watermarks
        levels = Watermarks(marks.high, marks.low, marks.inodes_high, marks.inodes_low)
        return measure(disk, file_bytes, levels, (self.volumes.bucket(volume) or self.volumes).capacity, claim_size)

    def lot_rules(self) -> Rules:
        rules = self.rules
        return Rules(
            rules.strict_hierarchy,
            rules.contraction,
            rules.admin_override,
            rules.enforce_ownership,
            self.default_lot,
            self.no_copies,
        )

    @property
    def no_copies(self) -> str:
        """Why files cannot be copied between its volumes. Empty if they can."""
        if self.volumes.layout == "XRootD":
            return "XRootD serves only what it fetched itself, so its files are not copied; remove the lot's copies"
        return "" if self.inventory.enabled else "copies need the inventory; set the policy's inventory.enabled"

    def protection(
        self, tree: Tree, holds: Iterable[Hold], in_grace: Iterable[Lot], *, at: int, now: int, asked_at: int = 0
    ) -> Protection:
        keep, min_age = self.purge.keep, self.purge.min_age
        return Protection(
            tree, at=at, now=now, keep=keep, min_age=min_age, holds=holds, in_grace=in_grace, asked_at=asked_at
        )

    def origin_of(self, path: str) -> str | None:
        above = [origin for origin in self.origins if paths.is_within(path, origin.path) and path != origin.path]
        if origin := max(above, key=lambda origin: len(origin.path), default=None):
            rest = path[len(origin.path) :].lstrip("/")
            spelled_rest = rest if origin.url.startswith("/") else quote(rest, errors="surrogateescape")
            return f"{origin.url.rstrip('/')}/{spelled_rest}"
        return None
