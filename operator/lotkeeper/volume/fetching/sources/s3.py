"""Reads s3:// sources. Each request is given its endpoint and its keys, so that boto3 looks for none.

boto3's client lists folders. Objects come by plain requests that botocore signs, since the client's work on each call
takes several times as long as the transfer of a small file.
"""

import threading
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple
from urllib.parse import quote, urlsplit

import boto3
import botocore.session
from botocore import UNSIGNED
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials
from botocore.exceptions import BotoCoreError, ClientError, ParamValidationError, SSLError
from botocore.parsers import ResponseParserError, RestXMLParser
from urllib3 import BaseHTTPResponse

from lotkeeper.lots.paths import printable
from lotkeeper.manifests.sources import ACCESS_KEY, DEFAULT_REGION, SECRET_KEY, SESSION_TOKEN, parse_source
from lotkeeper.volume.fetching.sources.access import SourceAccess
from lotkeeper.volume.fetching.sources.base import Address, FetchFailed, Opened, SourceFile
from lotkeeper.volume.fetching.sources.http import HttpReader, is_success
from lotkeeper.volume.network import TIMEOUT_SECONDS, TRUST_ITS_CA, WORTH_RETRYING

if TYPE_CHECKING:
    from mypy_boto3_s3 import S3Client

_LONGEST_ERROR = 2**16


class _Account(NamedTuple):
    endpoint: str
    region: str
    keys: Credentials | None  # None for a public bucket


class S3Reader(HttpReader):
    def __init__(self, access: SourceAccess, connections: int) -> None:
        super().__init__(access, connections)
        session = botocore.session.get_session()
        # No time is used, and parsing them would take half of a listing.
        session.get_component("response_parser_factory").set_parser_defaults(timestamp_parser=str)
        self._session = boto3.Session(botocore_session=session)
        self._making_a_client = threading.Lock()

    def open(self, address: Address, offset: int, validator: str | None) -> Opened:
        """An object's Content-Encoding says what it is, and not how it was sent."""
        return super().open(address, offset, validator)._replace(encoding="identity")

    def files_in(self, address: Address) -> Iterator[SourceFile]:
        prefix = f"{address.source.path}/".lstrip("/")
        with closing(self._client_of(self._account_for(address))) as client, _translated(address):
            for page in client.get_paginator("list_objects_v2").paginate(Bucket=address.source.host, Prefix=prefix):
                for found in page.get("Contents", ()):
                    if not found["Key"].endswith("/") or found["Size"]:  # consoles make such a key for a folder
                        yield SourceFile(found["Key"].removeprefix(prefix), found["Size"], found.get("ETag", ""))

    def _get(self, address: Address, headers: dict[str, str]) -> BaseHTTPResponse:
        account = self._account_for(address)
        with _translated(address):
            url = f"{account.endpoint}/{quote(address.source.host + address.source.path)}"
            request = AWSRequest("GET", url, headers | {"Host": urlsplit(account.endpoint).netloc})
            if account.keys:
                S3SigV4Auth(account.keys, "s3", account.region).add_auth(request)
            response = self._request(parse_source(account.endpoint), url, dict(request.headers.items()))
            if is_success(response, headers):
                return response
            with closing(response):
                answer = {"status_code": response.status, "headers": {}, "body": response.read(_LONGEST_ERROR)}
            parsed = RestXMLParser().parse(answer, None) if response.status > 300 else {}  # type: ignore[arg-type]
            raise _failure(address, response.status, parsed.get("Error", {}))

    def _account_for(self, address: Address) -> _Account:
        credential = address.credential
        if not credential or not credential.endpoint:
            raise FetchFailed(f"{address} has no endpoint; give it in the policy's sources.credentials")
        keys = None
        if credential.secret_name:
            values = self._access.secrets(credential.secret_name, (ACCESS_KEY, SECRET_KEY), (SESSION_TOKEN,))
            keys = Credentials(values[ACCESS_KEY], values[SECRET_KEY], values[SESSION_TOKEN] or None)
        return _Account(credential.endpoint.removesuffix("/"), credential.region or DEFAULT_REGION, keys)

    def _client_of(self, account: _Account) -> "S3Client":
        server = parse_source(account.endpoint)
        proxy = self._access.proxy_for(server)
        keys = account.keys
        config = Config(
            signature_version="s3v4" if keys else UNSIGNED,
            s3={"addressing_style": "path"},  # so that no other host than the endpoint is asked
            # "auto" would ask a cloud's metadata service. The stubs have the wrong type for it.
            defaults_mode="legacy",  # type: ignore[arg-type]
            proxies={server.scheme: proxy} if proxy else {},
            connect_timeout=TIMEOUT_SECONDS,
            read_timeout=TIMEOUT_SECONDS,
            retries={"total_max_attempts": 1},  # the fetch tries again, and says why
        )
        try:
            with self._making_a_client:
                return self._session.client(
                    "s3",
                    endpoint_url=account.endpoint,
                    region_name=account.region,
                    aws_access_key_id=keys.access_key if keys else None,
                    aws_secret_access_key=keys.secret_key if keys else None,
                    aws_session_token=keys.token if keys else None,
                    verify=str(self._access.authorities_file()) if server.scheme == "https" else None,
                    config=config,
                )
        except ValueError as error:
            raise FetchFailed(f"{error}; correct the credential's endpoint") from None


@contextmanager
def _translated(address: Address) -> Iterator[None]:
    """Turns botocore's errors into the two kinds that a fetch knows."""
    try:
        yield
    except ClientError as error:
        status = error.response["ResponseMetadata"]["HTTPStatusCode"]
        raise _failure(address, status, error.response.get("Error", {})) from None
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


def _failure(address: Address, status: int, told: Mapping[str, Any]) -> Exception:
    answer = printable(
        f"{address} answered {status} {told.get('Code') or ''}: {told.get('Message') or ''}".strip(".: ")
    )
    if status in (401, 403):
        answer += f"; {address.advice_when_refused()}"
    elif 300 <= status < 400:
        answer += "; no redirect is followed in S3, so give the bucket's own endpoint and region"
    return OSError(answer) if status in WORTH_RETRYING else FetchFailed(answer)
