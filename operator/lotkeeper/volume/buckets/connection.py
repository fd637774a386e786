"""Signed requests to one bucket. botocore signs them; its client would take longer than the server does."""

import errno
import math
import ssl
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import quote, urlsplit
from xml.etree import ElementTree

import urllib3
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import Credentials
from urllib3 import BaseHTTPResponse

from lotkeeper.lots.paths import printable
from lotkeeper.manifests.buckets import Bucket
from lotkeeper.manifests.sources import ACCESS_KEY, DEFAULT_REGION, SECRET_KEY, SESSION_TOKEN, parse_source
from lotkeeper.protocol import VolumeFault
from lotkeeper.volume.network import TIMEOUT_SECONDS, TRUST_ITS_CA, WORTH_RETRYING, Network
from lotkeeper.volume.storage.pool import MOST_REQUESTS

_PAUSES = (0, 0.2, 1, 3)  # the seconds before each attempt
_TIMEOUT = urllib3.Timeout(connect=TIMEOUT_SECONDS, read=TIMEOUT_SECONDS)
# A request that deletes or replaces must not set out after its batch is over. These add up to less than the margin that
# the keeper allows for that (keeper/runs/batches.py).
_REPEATS_DELETING_FOR_SECONDS = 6
_DELETING_TIMEOUT = urllib3.Timeout(connect=3, read=TIMEOUT_SECONDS)
_LONGEST_ERROR = 2**16


class BucketAnswer(NamedTuple):
    response: BaseHTTPResponse
    code: str = ""  # of an error, as S3 names it
    trouble: str = ""  # the same for people. Empty for a success
    was_repeated: bool = False  # then an earlier attempt may have had its effect


class _Signer(S3SigV4Auth):
    def payload(self, request: AWSRequest) -> str:
        """Content-MD5 is signed in its place, and servers check that."""
        return "UNSIGNED-PAYLOAD"


class BucketConnection:
    def __init__(self, bucket: Bucket, network: Network) -> None:
        self.bucket = bucket
        self._network = network
        self._endpoint = bucket.endpoint.removesuffix("/")
        self._top = f"/{quote(bucket.place.host)}"
        server = parse_source(self._endpoint)
        proxy = network.proxy_for(server)
        self._pools = network.new_pool(server.scheme, proxy, MOST_REQUESTS)
        self._pool = self._pools.connection_from_url(self._endpoint)
        self._is_forwarded = bool(proxy) and server.scheme == "http"
        self._host = urlsplit(self._endpoint).netloc

    def close(self) -> None:
        self._pools.clear()

    def request(
        self,
        method: str,
        key: str | None,
        query: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        body: bytes | None = None,
        *,
        streams: bool = False,
    ) -> BucketAnswer:
        """`key` is the whole one, or None for the bucket. Raises VolumeFault unless the server has an answer."""
        target = self._top if key is None else f"{self._top}/{quote(key)}"
        if self._is_forwarded and not {".", ".."}.isdisjoint(target.split("/")):
            raise OSError(errno.EINVAL, "a proxy would take that key for another")
        if query:
            target += "?" + "&".join(f"{name}={quote(value, safe='')}" for name, value in query.items())
        trouble = ""
        deletes = method != "GET" and "If-Match" in (headers or {})
        last_start = time.monotonic() + (_REPEATS_DELETING_FOR_SECONDS if deletes else math.inf)
        timeout = _DELETING_TIMEOUT if deletes else _TIMEOUT
        for pause in _PAUSES:
            if time.monotonic() + pause > last_start:
                break
            if pause:
                time.sleep(pause)
            try:
                response = self._send(method, target, headers or {}, body, timeout, streams=streams)
                answer = self._answer(response, streams=streams)._replace(was_repeated=bool(trouble))
            except (urllib3.exceptions.HTTPError, OSError) as error:
                if isinstance(cause := next(iter(error.args), None), ssl.SSLCertVerificationError):
                    raise self.unreachable(f"is not trusted ({cause.verify_message})", TRUST_ITS_CA) from None
                trouble = f"cannot be reached ({printable(str(error)[-200:])})"
                continue
            if response.status not in WORTH_RETRYING:
                return answer
            trouble = answer.trouble
        raise self.unreachable(trouble or "does not answer", "check the server")

    def _send(
        self,
        method: str,
        target: str,
        headers: Mapping[str, str],
        body: bytes | None,
        timeout: urllib3.Timeout,
        *,
        streams: bool,
    ) -> BaseHTTPResponse:
        values = self._network.secrets(self.bucket.secret_name, (ACCESS_KEY, SECRET_KEY), (SESSION_TOKEN,))
        keys = Credentials(values[ACCESS_KEY], values[SECRET_KEY], values[SESSION_TOKEN] or None)
        request = AWSRequest(method, self._endpoint + target, {**headers, "Host": self._host})
        _Signer(keys, "s3", self.bucket.region or DEFAULT_REGION).add_auth(request)
        # The pool is given only the path, since in a whole URL it would resolve the dots of a key.
        return self._pool.urlopen(
            method,
            self._endpoint + target if self._is_forwarded else target,
            body,
            dict(request.headers.items()),
            retries=False,
            redirect=False,
            assert_same_host=False,
            timeout=timeout,
            preload_content=not streams,
            decode_content=False,
        )

    def _answer(self, response: BaseHTTPResponse, *, streams: bool) -> BucketAnswer:
        if response.status < 300:
            return BucketAnswer(response)
        text = response.read(_LONGEST_ERROR) if streams else response.data
        response.close()
        code = message = ""
        with suppress(ElementTree.ParseError):
            told = ElementTree.fromstring(text)
            code, message = told.findtext("{*}Code", ""), told.findtext("{*}Message", "")
        trouble = self._network.without_secrets(f"answered {response.status} {code}: {message}".strip(".: "))
        return BucketAnswer(response, code, printable(trouble[:300]))

    def unreachable(self, trouble: str, fix: str) -> VolumeFault:
        return VolumeFault("BucketUnreachable", f"{self._endpoint} {trouble}; {fix}")

    def fault(self, answer: BucketAnswer, right: str) -> VolumeFault:
        """For a request about the whole bucket, which needs that right."""
        url = self.bucket.url
        if answer.response.status in (401, 403):
            fix = f"check {self._network.source_of(self.bucket.secret_name)}, and that the key has {right}"
            return VolumeFault("BucketDenied", f"{url} {answer.trouble}; {fix}")
        if answer.code == "NoSuchBucket":
            return VolumeFault("BucketNotFound", f"{self._endpoint} has no {url}; create it, or correct the url")
        return self.unreachable(answer.trouble, "give the bucket's own endpoint and region")
