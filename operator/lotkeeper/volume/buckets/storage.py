"""A bucket as storage."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

from lotkeeper.lots.fill import Disk
from lotkeeper.manifests.buckets import Bucket
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.protocol import VolumeFault
from lotkeeper.volume.buckets.checks import check_is_unversioned
from lotkeeper.volume.buckets.contents import BucketContents, not_found
from lotkeeper.volume.buckets.folder import BUCKET_CAPABILITIES, BucketFolder, overwritten, stat_of_object
from lotkeeper.volume.buckets.keys import key_of
from lotkeeper.volume.buckets.s3 import S3Store
from lotkeeper.volume.network import Network
from lotkeeper.volume.storage.base import Changed, OpenFile, Storage
from lotkeeper.volume.storage.pool import MOST_REQUESTS, RequestPool


class BucketStorage(Storage):
    capabilities = BUCKET_CAPABILITIES
    is_bucket = True

    def __init__(self, contents: BucketContents, pool: RequestPool) -> None:
        self.contents = contents
        self.location = contents.store.url
        self.pool = pool

    def open(self, path: str, *, create: bool = False) -> BucketFolder:
        if not self.contents.folder(path):
            raise not_found(path)
        return BucketFolder(self.contents, path)

    def open_as_it_is_now(self, path: str) -> BucketFolder:
        """No folder of a bucket is ever moved."""
        return self.open(path)

    def open_file(self, path: str) -> OpenFile:
        if (key := key_of(path)) is None:
            raise not_found(path)
        try:
            found, opened = self.contents.store.get_latest(key)
        except Changed:
            raise overwritten(path) from None
        return OpenFile(opened.stream, stat_of_object(found), opened.metadata)

    def look_again(self, path: str, *, below: bool) -> None:
        self.contents.list_again(path, below=below)

    def rewind(self) -> None:
        return

    def remove_if_empty(self, path: str) -> bool:
        """A folder is gone with its last key, and one that someone has given a key of its own stays."""
        return False

    def disk(self) -> Disk:
        """Its fill goes by its capacity and its files."""
        return Disk(0, 0, 0, 0)

    def reopened(self) -> "BucketStorage":
        return self

    def close(self) -> None:
        return


@contextmanager
def open_bucket(policy: PolicySpec, bucket: Bucket, mounted: Path | None) -> Iterator[BucketStorage]:
    """`mounted` is as for a Network."""
    with (
        closing(Network(policy.sources, mounted, partial(VolumeFault, "BucketDenied"))) as network,
        closing(S3Store(bucket, network)) as store,
        closing(RequestPool(policy.scan.concurrency or MOST_REQUESTS)) as pool,
    ):
        check_is_unversioned(store)
        contents = BucketContents(store)
        with closing(contents.index):
            yield BucketStorage(contents, pool)
