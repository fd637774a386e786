"""The objects of a bucket, by the S3 API."""

import base64
import errno
import hashlib
import io
from collections.abc import Iterator
from datetime import datetime
from email.utils import parsedate_to_datetime
from functools import lru_cache
from typing import Any, BinaryIO, cast
from urllib.parse import unquote_plus
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import urllib3
from urllib3 import BaseHTTPResponse

from lotkeeper.manifests.buckets import Bucket
from lotkeeper.protocol import VolumeFault
from lotkeeper.volume.buckets.connection import BucketAnswer, BucketConnection
from lotkeeper.volume.buckets.objects import Metadata, ObjectInfo, ObjectStore, OpenObject
from lotkeeper.volume.network import Network
from lotkeeper.volume.storage.base import Changed

_META = "x-amz-meta-"
_ERRORS = {400: errno.EINVAL, 401: errno.EACCES, 403: errno.EACCES, 404: errno.ENOENT}


class S3Store(ObjectStore):
    def __init__(self, bucket: Bucket, network: Network) -> None:
        self.url = bucket.url.removesuffix("/")
        self.prefix = f"{bucket.place.path}/".lstrip("/")
        self._connection = BucketConnection(bucket, network)

    def close(self) -> None:
        self._connection.close()

    def pages(self, prefix: str, *, below: bool = True, most: int = 1000) -> Iterator[list[ObjectInfo]]:
        query = {"list-type": "2", "encoding-type": "url", "prefix": self.prefix + prefix, "max-keys": str(most)}
        query |= {} if below else {"delimiter": "/"}
        while True:
            answer = self._connection.request("GET", None, query)
            if answer.trouble:
                raise self._connection.fault(answer, "s3:ListBucket")
            page = self._parsed(answer, "ListBucketResult")
            yield self._listed(page, query["prefix"])
            if page.findtext("{*}IsTruncated") != "true":
                return
            token = page.findtext("{*}NextContinuationToken")
            if not token or token == query.get("continuation-token"):
                raise self._not_s3()
            query["continuation-token"] = token

    def _listed(self, page: ElementTree.Element, prefix: str) -> list[ObjectInfo]:
        space = page.tag.removesuffix("ListBucketResult")
        key, size, date, etag = (space + name for name in ("Key", "Size", "LastModified", "ETag"))
        decoded = unquote_plus if page.findtext(f"{space}EncodingType") == "url" else str
        found = []
        try:
            for each in page.findall(f"{space}Contents"):
                if (name := decoded(each.findtext(key, ""))).startswith(prefix):
                    length = int(each.findtext(size, ""))
                    second = _second(each.findtext(date, ""))
                    found.append(ObjectInfo(name[len(self.prefix) :], length, second, _quoted(each.findtext(etag, ""))))
        except ValueError:
            raise self._not_s3() from None
        folders = (decoded(each.text or "") for each in page.findall(f"{space}CommonPrefixes/{space}Prefix"))
        return found + [ObjectInfo(name.removeprefix(self.prefix), 0, 0, "") for name in folders]

    def head(self, key: str) -> tuple[ObjectInfo, Metadata]:
        response = self._checked(self._connection.request("HEAD", self.prefix + key))
        if not (found := _described(key, response)):
            raise OSError(errno.ENOENT, "it is no object")  # but a folder, on a server that has such
        return found, _told(response)

    def _get(self, key: str, conditions: dict[str, str]) -> BaseHTTPResponse:
        headers = {"Accept-Encoding": "identity"} | conditions
        return self._checked(self._connection.request("GET", self.prefix + key, headers=headers, streams=True))

    def get_latest(self, key: str) -> tuple[ObjectInfo, OpenObject]:
        """In one request, unless a proxy has dropped the length from the answer."""
        response = self._get(key, {})
        if found := _described(key, response):
            return found, OpenObject(cast(BinaryIO, _Body(response)), _told(response))
        response.close()
        return super().get_latest(key)

    def get(self, key: str, etag: str) -> OpenObject:
        response = self._get(key, {"If-Match": etag})
        if _quoted(response.headers.get("ETag", etag)) != etag:
            response.close()
            raise Changed
        return OpenObject(cast(BinaryIO, _Body(response)), _told(response))

    def put(self, key: str, body: bytes, etag: str, metadata: Metadata) -> str:
        headers = _condition(etag) | _telling(metadata) | _digest(body)
        response = self._checked(self._connection.request("PUT", self.prefix + key, None, headers, body))
        return _quoted(response.headers.get("ETag", ""))

    def begin_upload(self, key: str, metadata: Metadata) -> str:
        answer = self._connection.request("POST", self.prefix + key, {"uploads": ""}, _telling(metadata), b"")
        self._checked(answer)
        return self._parsed(answer, "InitiateMultipartUploadResult").findtext("{*}UploadId", "")

    def put_part(self, key: str, upload: str, number: int, body: bytes) -> str:
        query = {"partNumber": str(number), "uploadId": upload}
        response = self._checked(self._connection.request("PUT", self.prefix + key, query, _digest(body), body))
        return response.headers.get("ETag", "")

    def complete_upload(self, key: str, upload: str, parts: list[str], etag: str) -> str:
        listed = "".join(
            f"<Part><PartNumber>{number}</PartNumber><ETag>{escape(part)}</ETag></Part>"
            for number, part in enumerate(parts, 1)
        )
        body = f"<CompleteMultipartUpload>{listed}</CompleteMultipartUpload>".encode()
        answer = self._connection.request("POST", self.prefix + key, {"uploadId": upload}, _condition(etag), body)
        if b"<Error>" in self._checked(answer).data:  # S3 has sent its 200 before it knows
            raise OSError(errno.EIO, "the server could not put the parts together")
        return _quoted(self._parsed(answer, "CompleteMultipartUploadResult").findtext("{*}ETag", ""))

    def abort_upload(self, key: str, upload: str) -> None:
        self._checked(self._connection.request("DELETE", self.prefix + key, {"uploadId": upload}))

    def delete(self, key: str, etag: str) -> None:
        answer = self._connection.request("DELETE", self.prefix + key, headers={"If-Match": etag})
        try:
            if answer.response.status == 412:
                self.head(key)  # some servers say the same of an object that is gone
            self._checked(answer)
        except FileNotFoundError:
            if not answer.was_repeated:
                raise

    def is_versioned(self) -> bool:
        answer = self._connection.request("GET", None, {"versioning": ""})
        if answer.code == "NotImplemented":
            return False
        if answer.trouble:
            raise self._connection.fault(answer, "s3:GetBucketVersioning")
        return bool(self._parsed(answer, "VersioningConfiguration").findtext("{*}Status"))

    def _checked(self, answer: BucketAnswer) -> BaseHTTPResponse:
        """For a request about one object."""
        status = answer.response.status
        if not answer.trouble:
            return answer.response
        if status == 412 or answer.code == "ConditionalRequestConflict":
            raise Changed
        if answer.code == "NoSuchBucket" or status < 400:
            raise self._connection.fault(answer, "")
        raise OSError(errno.ENOSYS if status == 501 else _ERRORS.get(status, errno.EIO), f"the server {answer.trouble}")

    def _parsed(self, answer: BucketAnswer, expected: str) -> ElementTree.Element:
        try:
            element = ElementTree.fromstring(answer.response.data)
        except ElementTree.ParseError:
            raise self._not_s3() from None
        if not element.tag.endswith(expected):
            raise self._not_s3()
        return element

    def _not_s3(self) -> VolumeFault:
        return self._connection.unreachable("does not answer as S3 does", "correct the bucket's endpoint")


class _Body(io.RawIOBase):
    """Its failures are OSErrors, as those of a file are."""

    def __init__(self, response: BaseHTTPResponse) -> None:
        self._response = response

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1, /) -> bytes:
        try:
            return self._response.read(None if size < 0 else size)
        except urllib3.exceptions.HTTPError as error:
            raise OSError(errno.EIO, f"the server broke off ({error})") from None

    def readinto(self, buffer: Any, /) -> int:
        data = self.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        if self._response.length_remaining != 0:
            self._response.close()
        self._response.release_conn()
        super().close()


def _described(key: str, response: BaseHTTPResponse) -> ObjectInfo | None:
    headers = response.headers
    try:
        second = int(parsedate_to_datetime(headers["Last-Modified"]).timestamp())
        return ObjectInfo(key, int(headers["Content-Length"]), second, _quoted(headers["ETag"]))
    except (KeyError, ValueError):
        return None


@lru_cache(maxsize=4096)
def _second(date: str) -> int:
    return int(datetime.fromisoformat(date).timestamp())


def _quoted(etag: str) -> str:
    return etag if etag.startswith('"') else f'"{etag}"'


def _condition(etag: str) -> dict[str, str]:
    return {"If-Match": etag} if etag else {"If-None-Match": "*"}


def _digest(body: bytes) -> dict[str, str]:
    return {"Content-MD5": base64.b64encode(hashlib.md5(body, usedforsecurity=False).digest()).decode()}


def _telling(metadata: Metadata) -> dict[str, str]:
    return {_META + name: value for name, value in metadata.items()}


def _told(response: BaseHTTPResponse) -> Metadata:
    lowered = ((name.lower(), value) for name, value in response.headers.items())
    return {name.removeprefix(_META): value for name, value in lowered if name.startswith(_META)}
