"""How each type of filesystem behaves. This is the only module that chooses a behavior by the type.

Most Jobs mount their volume read-only, so they cannot experiment. Detection therefore starts from the type and the
options in the mount table, and asks the kernel for the rest. An unknown type is assumed to show as little as possible.
"""

import os
import stat
from dataclasses import dataclass, replace

from lotkeeper.lots.capabilities import Attributes, Capabilities, Reads, Scope
from lotkeeper.lots.paths import SNAPSHOT_FOLDERS
from lotkeeper.volume.storage.mount_table import MountEntry
from lotkeeper.volume.storage.syscalls import CAP_LEASE, birth_times, has_capability

# A server's own folders belong to root, whom NFS may show as nobody.
_SYSTEM_USERS = (0, 65534, 2**32 - 2)
_JUICEFS_FILES = (".accesslog", ".config", ".stats", ".control", ".trash")


@dataclass(frozen=True)
class Filesystem:
    """A filesystem's capabilities, and the cheapest way to use them."""

    capabilities: Capabilities
    is_local: bool = False  # No other node can use it.
    snapshot_folders: frozenset[str] = SNAPSHOT_FOLDERS  # The names under which it may show snapshots in any folder.
    reserves_snapshot_folders: bool = False  # No ordinary folder can have such a name.
    own_top_names: frozenset[str] = frozenset()  # What it keeps at its top, such as a trash folder.
    open_refreshes_attributes: bool = False
    # Its client keeps attributes for a second even if asked not to. A sync renews those of a file.
    has_own_cache: bool = False
    most_names_ahead: int = 0  # See Storage.
    caches_names: bool = False  # For a second, whatever the attributes of their folder say.
    flocks_are_record_locks: bool = False  # At the server, so that each kind conflicts with the other.
    # A client that holds a delegation keeps its locks to itself, until somebody opens the file for writing.
    delegates_locks: bool = False

    def is_snapshot_folder(self, name: str, found: os.stat_result, parent: os.stat_result) -> bool:
        """Tell a folder of snapshots from an ordinary folder to which a tenant has given the same name."""
        if name not in self.snapshot_folders or not stat.S_ISDIR(found.st_mode):
            return False
        is_the_servers = not self.is_local and found.st_uid in _SYSTEM_USERS
        return self.reserves_snapshot_folders or is_the_servers or found.st_dev != parent.st_dev


def _typical(reads: Reads, open_files: Scope, locks: Scope, attributes: Attributes, *, holes: bool) -> Capabilities:
    return Capabilities("", reads, False, open_files, locks, attributes, holes)


_LOCAL = Filesystem(
    _typical(Reads.RECORDED, Scope.NODE, Scope.NODE, Attributes.FRESH, holes=True),
    is_local=True,
    snapshot_folders=frozenset(),
)
_REMOTE = Filesystem(_typical(Reads.UNCONFIRMED, Scope.NONE, Scope.NODE, Attributes.CACHED, holes=False))
_NFS_3 = replace(
    _REMOTE,
    capabilities=replace(_REMOTE.capabilities, locks=Scope.ALL_NODES, holes=True),
    own_top_names=frozenset({"#recycle", "#snapshot"}),
    open_refreshes_attributes=True,
    flocks_are_record_locks=True,
)
# The metadata server revokes a client's cached attributes before they change, and never updates atime.
_CEPH = Filesystem(
    _typical(Reads.NOT_RECORDED, Scope.NONE, Scope.ALL_NODES, Attributes.FRESH, holes=False),
    snapshot_folders=frozenset({".snap"}),
    reserves_snapshot_folders=True,
)
# The kernel knows which files are open through one FUSE mount, but not through others. See Capabilities.
_FUSE = replace(_REMOTE, caches_names=True, capabilities=replace(_REMOTE.capabilities, open_files=Scope.NODE))
_SHARED_FUSE = replace(
    _FUSE,
    capabilities=replace(_FUSE.capabilities, reads=Reads.NOT_RECORDED, locks=Scope.ALL_NODES),
    snapshot_folders=frozenset(),
)
_BY_TYPE = {
    **dict.fromkeys(("ext2", "ext3", "ext4", "xfs", "f2fs", "tmpfs", "overlay"), _LOCAL),
    "btrfs": replace(_LOCAL, snapshot_folders=frozenset({".snapshot", ".snapshots"})),
    "zfs": replace(_LOCAL, snapshot_folders=frozenset({".zfs"}), reserves_snapshot_folders=True),
    "nfs": _NFS_3,
    "nfs4": replace(_NFS_3, delegates_locks=True),
    "ceph": _CEPH,
    # Once the kernel holds 16,384 of its inodes, it soon drops each listed name, whose stat then costs a request.
    "fuse.ceph-fuse": replace(
        _CEPH, most_names_ahead=512, capabilities=replace(_CEPH.capabilities, open_files=Scope.NODE)
    ),
    "fuse.juicefs": replace(
        _SHARED_FUSE, own_top_names=frozenset(prefix + name for prefix in ("", ".jfs") for name in _JUICEFS_FILES)
    ),
    "fuse.glusterfs": replace(
        _SHARED_FUSE,
        capabilities=replace(_SHARED_FUSE.capabilities, holes=True),
        own_top_names=frozenset({".trashcan", ".snaps"}),
        has_own_cache=True,
    ),
}


def detect_filesystem(mount: MountEntry, top: int) -> Filesystem:
    """Return the behavior of the mounted filesystem, whose top folder is open as `top`."""
    found = _BY_TYPE.get(mount.filesystem) or (_FUSE if mount.filesystem.startswith("fuse") else _REMOTE)
    (born,) = birth_times(top, ["."])
    capabilities = replace(found.capabilities, filesystem=mount.filesystem, birth_times=born > 0)
    # On network storage it is the server that updates atime, whatever the client's options say.
    if "noatime" in mount.options and capabilities.reads is Reads.RECORDED:
        capabilities = replace(capabilities, reads=Reads.NOT_RECORDED)
    if not mount.options.isdisjoint(("nolock", "local_lock=all", "local_lock=flock", "local_lock=posix")):
        capabilities = replace(capabilities, locks=Scope.NODE)
        found = replace(found, flocks_are_record_locks=False)
    if capabilities.open_files is Scope.NODE and not has_capability(CAP_LEASE):
        capabilities = replace(capabilities, open_files=Scope.OWN_FILES)
    if "nocto" in mount.options:
        found = replace(found, open_refreshes_attributes=False)
    return replace(found, capabilities=capabilities)
