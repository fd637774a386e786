"""The rules under which a file can go."""

from enum import IntEnum, StrEnum


class Stage(StrEnum):
    DELETED = "Deleted"
    EXPIRED = "Expired"
    OVER_OPPORTUNISTIC = "OverOpportunistic"
    OVER_OBJECTS = "OverObjects"
    OVER_DEDICATED = "OverDedicated"
    WITHIN_DEDICATED = "WithinDedicated"
    # The rest are not part of a policy's order.
    SPARE = "Spare"
    ORPHAN = "Orphan"
    EVICTED = "Evicted"
    CORRUPT = "Corrupt"
    REPLACED = "Replaced"
    HARD_LINK = "HardLink"
    ENTRY_PART = "EntryPart"
    LEFTOVER = "Leftover"
    SUPERSEDED = "Superseded"
    EMPTY = "Empty"


class Overshoot(IntEnum):
    """How much of a file or an entry may lie within its lot's guarantee. Each level is tried after the one before."""

    NONE = 0
    HALF = 1
    ANY = 2


RULES = {
    Stage.DELETED: "the lot was past its deletionTime",
    Stage.EXPIRED: "the lot was past its expirationTime, and the volume was full",
    Stage.OVER_OPPORTUNISTIC: "the lot was above its dedicated plus opportunistic bytes",
    Stage.OVER_OBJECTS: "the lot was above its object limit",
    Stage.OVER_DEDICATED: "the lot was above its dedicated bytes, and the volume was full",
    Stage.WITHIN_DEDICATED: "the volume was full, and the policy lets a purge take dedicated bytes",
    Stage.SPARE: "other volumes held enough copies, and this one was full",
    Stage.ORPHAN: "it was one half of an XRootD object whose other half was missing",
    Stage.EVICTED: "an owner evicted it",
    Stage.CORRUPT: "its content did not match its checksum, and a repair was asked for",
    Stage.REPLACED: "it did not match a pin's size or checksum, and was fetched again",
    Stage.HARD_LINK: "it was a further name of a file that a purge took",
    Stage.ENTRY_PART: "it belonged to an entry or a database that a purge took, and nothing else needed it",
    Stage.LEFTOVER: "it was what remained of an entry whose removal or fetch was cut off",
    Stage.SUPERSEDED: "it was rewritten on another volume, and that version took its place",
    Stage.EMPTY: "the volume was short of inodes, and the lot had more empty files than its share of them",
}
# These take a name because it was asked for, not for the sake of room. So its use and its other names do not matter.
BY_NAME = (
    Stage.DELETED,
    Stage.EVICTED,
    Stage.CORRUPT,
    Stage.REPLACED,
    Stage.ENTRY_PART,
    Stage.LEFTOVER,
    Stage.SUPERSEDED,
)
ENFORCEABLE = (Stage.OVER_OPPORTUNISTIC, Stage.OVER_OBJECTS)  # with purge.enforceLimits, also without pressure
OVER_STAGES = (Stage.OVER_OPPORTUNISTIC, Stage.OVER_OBJECTS, Stage.OVER_DEDICATED)
BYTE_LIMITS = {Stage.OVER_OPPORTUNISTIC: "opportunistic", Stage.OVER_DEDICATED: "dedicated"}
