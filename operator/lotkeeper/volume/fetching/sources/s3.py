"""Reads s3:// sources with boto3. Each client is given its endpoint and its keys, so that it looks for none."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

import boto3
from botocore import UNSIGNED
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError, ParamValidationError, SSLError
from botocore.parsers import ResponseParserError
from botocore.response import StreamingBody

from lotkeeper.lots.paths import printable
from lotkeeper.manifests.sources import ACCESS_KEY, SECRET_KEY, SESSION_TOKEN, parse_source
from lotkeeper.volume.fetching.sources.access import TRUST_ITS_CA, Access
from lotkeeper.volume.fetching.sources.base import Address, FetchFailed, Opened, Reader, SourceFile
from lotkeeper.volume.fetching.sources.http import TIMEOUT_SECONDS, WORTH_RETRYING

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

_DEFAULT_REGION = "us-east-1"
_CANNOT_RESUME = (412, 416)


class _Account(NamedTuple):
    endpoint: str
    region: str
    access_key: str = ""
    secret_key: str = ""
    session_token: str = ""


class _CannotResume(OSError):
    """The object is no longer the one that was begun."""


class S3Reader(Reader):
    def __init__(self, access: Access, connections: int) -> None:
        self._access = access
        self._connections = connections
        self._clients: dict[_Account, S3Client] = {}
        self._making_a_client = threading.Lock()

    def open(self, address: Address, offset: int, validator: str | None) -> Opened:
        client = self._client_for(address)
        bucket = address.source.host
        key = address.source.path[1:]
        try:
            with _translated(address):
                if offset and validator:
                    found = client.get_object(Bucket=bucket, Key=key, Range=f"bytes={offset}-", IfMatch=validator)
                else:
                    found = client.get_object(Bucket=bucket, Key=key)
        except _CannotResume:
            if not offset:
                raise
            return self.open(address, 0, None)
        body = _Body(address, found["Body"])
        current = found.get("ETag")
        if "ContentRange" not in found:
            return Opened(body, 0, found.get("ContentLength"), current)
        if offset and current == validator and found["ContentRange"].startswith(f"bytes {offset}-"):
            return Opened(body, offset, offset + found["ContentLength"], current)
        body.close()
        if not offset:
            raise FetchFailed(f"{address} answered with a part of the object that was not asked for")
        return self.open(address, 0, None)

    def files_in(self, address: Address) -> Iterator[SourceFile]:
        prefix = f"{address.source.path}/".lstrip("/")
        paginator = self._client_for(address).get_paginator("list_objects_v2")
        with _translated(address):
            for page in paginator.paginate(Bucket=address.source.host, Prefix=prefix):
                for found in page.get("Contents", ()):
                    if not found["Key"].endswith("/") or found["Size"]:  # consoles make such a key for a folder
                        yield SourceFile(found["Key"].removeprefix(prefix), found["Size"], found.get("ETag", ""))

    def close(self) -> None:
        for client in self._clients.values():
            client.close()

    def _client_for(self, address: Address) -> "S3Client":
        credential = address.credential
        if not credential or not credential.endpoint:
            raise FetchFailed(f"{address} has no endpoint; give it in the policy's sources.credentials")
        account = _Account(credential.endpoint, credential.region or _DEFAULT_REGION)
        if credential.secret_name:
            account = account._replace(
                access_key=self._access.secret(credential, ACCESS_KEY),
                secret_key=self._access.secret(credential, SECRET_KEY),
                session_token=self._access.optional_secret(credential, SESSION_TOKEN),
            )
        with self._making_a_client:
            if account not in self._clients:
                self._clients[account] = self._new_client(account)
            return self._clients[account]

    def _new_client(self, account: _Account) -> "S3Client":
        server = parse_source(account.endpoint)
        proxy = self._access.proxy_for(server)
        config = Config(
            signature_version="s3v4" if account.access_key else UNSIGNED,
            s3={"addressing_style": "path"},  # so that no other host than the endpoint is asked
            # "auto" would ask a cloud's metadata service. The stubs have the wrong type for it.
            defaults_mode="legacy",  # type: ignore[arg-type]
            proxies={server.scheme: proxy} if proxy else {},
            max_pool_connections=self._connections,
            connect_timeout=TIMEOUT_SECONDS,
            read_timeout=TIMEOUT_SECONDS,
            retries={"total_max_attempts": 1},  # the fetch tries again, and says why
            response_checksum_validation="when_required",
        )
        try:
            return boto3.Session().client(
                "s3",
                endpoint_url=account.endpoint,
                region_name=account.region,
                aws_access_key_id=account.access_key or None,
                aws_secret_access_key=account.secret_key or None,
                aws_session_token=account.session_token or None,
                verify=str(self._access.authorities_file()) if server.scheme == "https" else None,
                config=config,
            )
        except ValueError as error:
            raise FetchFailed(f"{error}; correct the credential's endpoint") from None


class _Body:
    def __init__(self, address: Address, body: StreamingBody) -> None:
        self._address = address
        self._body = body

    def read(self, most: int, /) -> bytes:
        with _translated(self._address):
            return self._body.read(most)

    def close(self) -> None:
        self._body.close()


@contextmanager
def _translated(address: Address) -> Iterator[None]:
    """Turns botocore's errors into the two kinds that a fetch knows."""
    try:
        yield
    except ClientError as error:
        raise _failure(address, error) from None
    except (ParamValidationError, UnicodeEncodeError) as error:
        raise FetchFailed(f"{address} names no object ({str(error).splitlines()[-1][:200]}); correct it") from None
    except SSLError as error:
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            raise FetchFailed(f"the endpoint of {address} is not trusted; {TRUST_ITS_CA}") from None
        raise OSError(str(error)) from None
    except ResponseParserError:
        raise OSError(f"the endpoint of {address} does not answer as S3 does") from None
    except BotoCoreError as error:
        raise OSError(str(error)) from None


def _failure(address: Address, error: ClientError) -> Exception:
    status = error.response["ResponseMetadata"]["HTTPStatusCode"]
    told = error.response.get("Error", {})
    answer = printable(
        f"{address} answered {status} {told.get('Code') or ''}: {told.get('Message') or ''}".strip(".: ")
    )
    if status in _CANNOT_RESUME:
        return _CannotResume(answer)
    if status in (401, 403):
        answer += f"; {address.advice_when_refused()}"
    elif 300 <= status < 400:
        answer += "; no redirect is followed in S3, so give the bucket's own endpoint and region"
    return OSError(answer) if status in WORTH_RETRYING else FetchFailed(answer)
