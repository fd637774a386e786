"""What a volume's storage can tell Lotkeeper about its files, and how that is explained to people."""

from dataclasses import dataclass
from enum import StrEnum


class Reads(StrEnum):
    """Whether reading a file updates its access time."""

    RECORDED = "Recorded"
    UNCONFIRMED = "Unconfirmed"  # It depends on the server, and no file has shown a read yet.
    NOT_RECORDED = "NotRecorded"


class Scope(StrEnum):
    """The processes whose locks or open files a Job can see."""

    NONE = "None"
    OWN_FILES = "OwnFiles"  # As for NODE, but the volume has files of other users, of which it cannot tell.
    NODE = "Node"
    ALL_NODES = "AllNodes"


class Attributes(StrEnum):
    """Whether the result of a plain stat reflects what other nodes have done."""

    FRESH = "Fresh"
    CACHED = "Cached"  # The last check before a deletion has to bypass the cache.


_READS = {
    Reads.RECORDED: "records reads",
    Reads.UNCONFIRMED: "has shown no reads",
    Reads.NOT_RECORDED: "does not record reads",
}
_SCOPES = {
    Scope.NONE: "no {}",
    Scope.OWN_FILES: "{} only among those of the Job's user",
    Scope.NODE: "{} on the Job's node",
    Scope.ALL_NODES: "{} on all nodes",
}


@dataclass(frozen=True)
class Capabilities:
    filesystem: str  # The type as the mount table gives it, such as ext4 or fuse.ceph-fuse. A bucket has "s3".
    reads: Reads
    birth_times: bool
    open_files: Scope
    locks: Scope
    attributes: Attributes
    holes: bool  # Whether the holes of a sparse file are left out of its size.

    @property
    def sees_only_own_mount(self) -> bool:
        """Whether open files show only through the Job's mount. Each FUSE mount is a separate client of its storage."""
        return self.filesystem.partition(".")[0] == "fuse" and self.open_files is not Scope.NONE

    def describe(self) -> str:
        """Return one sentence that covers every capability."""
        open_files = _SCOPES[self.open_files].format("open files")
        if self.sees_only_own_mount:
            whose = " of the Job's user" if self.open_files is Scope.OWN_FILES else ""
            open_files = f"open files{whose} only through the Job's own mount"
        parts = [
            _READS[self.reads],
            "has birth times" if self.birth_times else "has no birth times",
            f"shows {open_files}",
            f"shows {_SCOPES[self.locks].format('locks')}",
            "caches attributes" if self.attributes is Attributes.CACHED else "has fresh attributes",
            "counts only the allocated blocks of sparse files" if self.holes else "counts sparse files in full",
        ]
        return f"{self.filesystem} {', '.join(parts[:-1])}, and {parts[-1]}"

    def warning(self) -> str:
        """Return why a purge may take a file that is still needed, or an empty string if there is no such reason."""
        gaps = []
        if self.reads is Reads.NOT_RECORDED:
            gaps.append("does not record reads in atime, so the oldest files are purged first, however often read")
        elif self.reads is Reads.UNCONFIRMED:
            gaps.append("has shown no read in any atime, so the oldest files may be purged first, however often read")
        if self.sees_only_own_mount:
            gaps.append("does not show which files are open on other clients or through other mounts")
        if self.open_files is Scope.NONE:
            gaps.append("does not show which files are open")
        elif self.open_files is Scope.OWN_FILES:
            gaps.append("does not show this user whether the files of other users are open")
        return f"{self.filesystem} {'; it also '.join(gaps)}. Pin or lock the files that must stay" if gaps else ""
