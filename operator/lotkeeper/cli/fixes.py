"""What `lotkeeper doctor` advises for each reason of a condition."""

from collections.abc import Mapping

POLICY_FIXES = {
    "Invalid": "correct that field with `kubectl edit lotpolicy`; the spec was written past the webhook",
    "DatabaseUnavailable": "start the database, or correct the URL in its Secret; the operator recovers by itself",
    "ClaimNotFound": "create the claim, or correct spec.volumes",
    "ClaimNotBound": "see `kubectl describe pvc`; a claim may wait for its first pod",
    "ClaimUnusable": "give the cache a ReadWriteOnce or ReadWriteMany claim with a filesystem",
    "CapacityNeeded": "set spec.volumes.capacity to the space that the cache may use",
    "WatermarksDoNotFit": "correct spec.watermarks",
    "VolumeConflict": "delete one of the two policies, or give each its own subPath or folder of the bucket",
    "SameVolume": "take one of the two out of the policy, or remove .lotkeeper-volume/id from a clone",
    "BucketDenied": "correct the bucket's Secret, and see that its key may list, read, write and delete there",
    "BucketNotFound": "create the bucket, or correct its url in spec.volumes.buckets",
    "BucketUnreachable": "check the server, the bucket's endpoint and region, and spec.sources; it is tried again",
    "BucketVersioned": "use a bucket that has never had versioning",
    "ConditionsIgnored": "upgrade the S3 server to a release that honours If-Match and If-None-Match",
    "FolderMissing": "create the folder, or correct spec.volumes.subPath",
    "PermissionDenied": (
        "set spec.job.runAsUser and runAsGroup to the owner of the files; with several owners, only root "
        "(spec.job.runAsUser: 0) or a common group with write access to their folders (spec.job.runAsGroup) will do"
    ),
    "JobCannotStart": "check its mounts, image, node and Pod Security: `kubectl describe pod -l lotkeeper.io/kind`",
    "NodeLost": "see `kubectl get nodes`; the work is taken up when the node is back, or the cache has moved",
    "WrongNode": "give the PersistentVolume a nodeAffinity, or correct spec.job.nodeSelector",
    "JobRefused": "see the namespace's quotas and admission policies, and spec.job",
    "JobFailed": "if it ran out of memory or scratch space, raise spec.job.resources; it is tried again",
    "ScanFailed": "if it ran out of memory, raise spec.job.resources; it is tried again",
    "RunFailed": "check the volume, and raise ephemeral-storage in spec.job.resources; it is tried again",
    "DeleteFailed": "check whether the volume is read-only or damaged, or the files are immutable (`lsattr`)",
    "ScratchOnCache": "set TMPDIR to a folder outside the cache",
    "FolderUnreadable": "check the storage; a stale NFS mount needs the node to mount it anew",
    "Unexplained": "report it as a bug; meanwhile `lotkeeper plan` shows what the next purge would ask to take",
    "SpaceNotReleased": "remove snapshots or clones, restart what holds deleted files open, or set volumes.capacity",
    "LinksUnresolved": "set spec.volumes.mountPath, and keep each oss.space on the cache's claim",
    "FoldersUnreadable": "set spec.job.runAsUser and runAsGroup to the owner of the files",
    "TooManyOrphans": "correct spec.volumes.layout or subPath",
    "WholeCache": "set spec.volumes.subPath to the folder above the entry, or move the entry into a folder",
    "ClaimInside": "let that Lot claim all of the entry, or remove what marks the folder as one",
    "OwnIndex": "let the store limit itself, and use the policy only to watch it",
    "StoreUnreadable": "remove that file, or set spec.job.runAsUser to its owner",
    "ClockSkew": "synchronise the clocks of the operator's node and the control plane; purges resume by themselves",
    "Scanning": "wait for the first scan",
    "PeerUnreachable": "check the peer's operator, its url, and spec.sources.proxy; it is tried again",
    "PeerUntrusted": "put the peer's CA in its Secret as ca.crt, and add its host to its chart's certificate.hosts",
    "PeerDenied": "put a current token in the peer's Secret, of an account that may list lots there",
    "PeerNotFound": "correct the peer's namespace and policy, and set inventory.enabled in that policy",
    "PeerInvalid": "check that the peer's url leads to another site's operator",
    "ForeignUrl": "correct the peer's url or allowedUrls here, or volumes.url there",
    "TooManyFiles": "raise the peer's maxFiles, once the database has the room",
    "NothingLeftToTake": "release pins, lower dedicated quotas, remove foreign data, or enlarge the volume",
    "RootsExceedLowMarks": "lower the roots' dedicated bytes, raise the low mark, or enlarge the volume",
}
# With --root there is no Job, and nothing is retried.
FOLDER_FIXES = POLICY_FIXES | {
    "PermissionDenied": "give this user write access to those folders, or run lotkeeper as a user who has it",
    "FoldersUnreadable": "run lotkeeper as the owner of the files",
    "StoreUnreadable": "remove that file, or run lotkeeper as its owner",
    "RunFailed": "check the volume, and that TMPDIR has free space",
    "ScanFailed": "check the volume, and that TMPDIR has free space",
}
_CORRECT_THE_FIELD = "correct that field in the manifest, try it with `lotkeeper check`, and apply it again"
_ASK_FOR_LESS = "lower the lot's quota, or raise its parent's; `lotkeeper capacity PARENT` shows what is left"
_APPLY_THE_POLICY = "apply the LotPolicy in this namespace, or make it anew with the right spec.policy"
LOT_FIXES = {
    "Invalid": _CORRECT_THE_FIELD,
    "PolicyNotFound": _APPLY_THE_POLICY,
    "ParentNotFound": "apply the parent, or correct spec.parents",
    "Cycle": "remove from spec.parents the lot that descends from this one",
    "Attribution": "make spec.parentAttributions add up to the quota, or leave one parent open",
    "Axiom1": _ASK_FOR_LESS,
    "Axiom2": _ASK_FOR_LESS,
    "Axiom3": "keep spec.lifetime within the parent's, or lengthen the parent's",
    "PathConflict": "exclude the path in the upper lot, make that lot a parent, or choose other times",
    "Contraction": "restore the spec until the lot ends, or ask an administrator to use rules.adminOverride",
    "NotOwner": "have an owner of the parent, or an administrator, change the spec or make the Lot anew",
    "HasChildren": "delete or move its children; to keep it, remove its finalizer and apply it again",
}
PIN_FIXES = {
    "Invalid": _CORRECT_THE_FIELD,
    "PolicyNotFound": _APPLY_THE_POLICY,
    "NotOwner": "pin only paths of your own lots, or have their owner make the pin",
    "VolumeNotFound": "set spec.volume to one of the policy's bound claims, or omit it",
    "OverCap": "release other pins (see `lotkeeper pins`), or raise the lot's quota",
    "FetchFailed": "correct the file's source, size or checksum; `lotkeeper transfers` lists each file",
}
_SEE_THE_POLICY = "see the policy's condition Ready"
COPY_FIXES = {
    "OverQuota": "raise the lot's dedicated bytes or maxObjects, or lower spec.copies.min",
    "NoRoom": "enlarge a volume, or add one",
    "TooFewVolumes": "add a volume, or correct spec.copies.volumeSelector",
    "VolumeAway": _SEE_THE_POLICY,
    "ArchiveAway": _SEE_THE_POLICY,
    "ArchiveFull": "have an administrator raise spec.copies.archive.quota, or evict files",
    "Conflict": "remove the wrong copies, or use `lotkeeper evict --volume`; `lotkeeper locate` shows each copy",
    "Corrupt": "run `lotkeeper validate --checksums --repair`; a corrupt last copy must be restored from a backup",
    "Held": "release the pin or lock, or resume purges",
    "PeerAway": "see `lotkeeper peers`, and that spec.copies.from names peers of the policy",
    "NotFetchable": "`lotkeeper copies` says what keeps each of the peer's files from being fetched",
    "CopyFailed": "`lotkeeper copies` lists each failure; it is tried again",
    "Invalid": _SEE_THE_POLICY,
    "VolumeConflict": _SEE_THE_POLICY,
}


def fix_for(reason: str, fixes: Mapping[str, str]) -> str:
    return fixes.get(reason, f"this release does not know {reason}; run the `lotkeeper` of the operator's release")
