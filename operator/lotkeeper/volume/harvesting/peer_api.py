"""Asks a peer's API. It sends the token to the peer's own URL alone, and bounds what an answer may cost."""

import json
import ssl
import time
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlencode

import urllib3
from pydantic import ValidationError

from lotkeeper.answers.base import Answer
from lotkeeper.lots.paths import printable
from lotkeeper.manifests.peers import AUTHORITY, Peer
from lotkeeper.manifests.sources import TOKEN, SourceSettings, parse_source
from lotkeeper.protocol import VolumeFault
from lotkeeper.volume.fetching.sources.base import shown
from lotkeeper.volume.network import TIMEOUT_SECONDS, Network

_LONGEST_ANSWER = 12 * 2**20  # what it brings must fit in one request to the keeper
_ANSWER_SECONDS = 120
# A connection may have been closed while it was idle.
_RETRIES = urllib3.Retry(total=1, redirect=False, other=0, respect_retry_after_header=False)

Expected = TypeVar("Expected", bound=Answer)


class Nonsense(VolumeFault):
    def __init__(self, what: str) -> None:
        super().__init__("PeerInvalid", f"{what}; check the peer's url, and the operator that answers there")


class PeerApi:
    def __init__(self, peer: Peer, settings: SourceSettings, mounted: Path | None) -> None:
        self._peer = peer
        self._network = Network(settings, mounted, partial(VolumeFault, "PeerDenied"))
        trust = Network(settings, mounted, partial(VolumeFault, "PeerUntrusted"))
        authorities = trust.authorities_in(peer.secret_name, AUTHORITY)
        self._pool = trust.new_pool("https", trust.proxy_for(parse_source(peer.url)), 1, authorities)

    def close(self) -> None:
        self._pool.clear()

    def without_secrets(self, text: str) -> str:
        return self._network.without_secrets(text)

    def get(self, shape: type[Expected], route: str, query: dict[str, int] | None = None) -> Expected:
        """Raises VolumeFault."""
        url = self._peer.policy_url + route + (f"?{urlencode(query)}" if query else "")
        try:
            status, location, body = self._request(url)
        except (urllib3.exceptions.HTTPError, OSError) as error:
            raise self._unreachable(error) from None
        if location:
            where = shown(self.without_secrets(location))
            raise VolumeFault("ForeignUrl", f"it redirects to {where}; give its API's own address as the peer's url")
        if status != 200:
            raise self._refusal(status, body)
        try:
            return shape.model_validate(_decoded(body), strict=True)
        except ValidationError as error:
            first = error.errors(include_input=False)[0]
            field = ".".join(map(str, first["loc"])) or "the answer"
            raise Nonsense(f"its answer to {route} is not Lotkeeper's ({field}: {first['msg']})") from None

    def _request(self, url: str) -> tuple[int, str, bytes]:
        token = self._network.secrets(self._peer.secret_name, (TOKEN,))[TOKEN]
        headers = {"Authorization": f"Bearer {token}", "User-Agent": "lotkeeper", "Accept-Encoding": "identity"}
        deadline = time.monotonic() + _ANSWER_SECONDS
        response = self._pool.request(
            "GET",
            url,
            headers=headers,
            timeout=TIMEOUT_SECONDS,
            retries=_RETRIES,
            redirect=False,
            preload_content=False,
            decode_content=False,
        )
        body = bytearray()
        with closing(response):
            while piece := response.read1(2**16):
                body += piece
                if len(body) > _LONGEST_ANSWER:
                    raise Nonsense(f"an answer goes on beyond {_LONGEST_ANSWER // 2**20} MiB")
                if time.monotonic() > deadline:
                    raise TimeoutError(f"an answer takes more than {_ANSWER_SECONDS} s")
        return response.status, response.get_redirect_location() or "", bytes(body)

    def _unreachable(self, error: Exception) -> VolumeFault:
        cause = getattr(error, "reason", None) or error
        peer = self._peer
        if cause.args and isinstance(refused := cause.args[0], ssl.SSLCertVerificationError):
            fix = f"put its CA in the Secret {peer.secret_name} as {AUTHORITY}, and use a name that it is issued for"
            return VolumeFault("PeerUntrusted", f"{peer.url} is not trusted ({refused.verify_message}); {fix}")
        # urllib3 puts the address of its connection in memory first, which would make each failure look new.
        text = self._quoted(str(cause.__cause__ or cause))
        return VolumeFault("PeerUnreachable", f"{peer.url} does not answer ({text}); it is tried again")

    def _refusal(self, status: int, body: bytes) -> VolumeFault:
        peer = self._peer
        said = ""
        with suppress(Nonsense, KeyError, TypeError):
            said = f" ({self._quoted(str(_decoded(body)['error']))})"
        answer = f"it answered {status}{said}"
        if status == 401:
            fix = f"its token has expired or is not the peer's, so put a new one in the Secret {peer.secret_name}"
            return VolumeFault("PeerDenied", f"{answer}; {fix}")
        if status == 403:
            fix = f"at the peer, bind the token's account to the viewer role in {peer.namespace}"
            return VolumeFault("PeerDenied", f"{answer}; {fix}")
        if status in (404, 409):
            fix = f"check that {peer.url} has the policy {peer.namespace}/{peer.policy}, with inventory.enabled"
            return VolumeFault("PeerNotFound", f"{answer}; {fix}")
        if status >= 500 or status in (408, 429):
            return VolumeFault("PeerUnreachable", f"{answer}; it is tried again")
        return Nonsense(answer)

    def _quoted(self, text: str) -> str:
        return printable(self.without_secrets(text)[:300])


def _decoded(body: bytes) -> Any:
    try:
        return json.loads(body)
    except (ValueError, RecursionError):
        raise Nonsense("its answer is not JSON") from None
