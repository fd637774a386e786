"""The token of a kubeconfig's `oidc` provider.

The kubernetes package can refresh it too, but does not verify the issuer's certificate, and needs a client secret.
"""

import base64
import json
import os
import shutil
import ssl
import tempfile
import time
import urllib.request
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import quote_plus, urlencode

import yaml

from lotkeeper.errors import UserError

_MARGIN_SECONDS = 10
_TIMEOUT_SECONDS = 30


class OidcToken:
    def __init__(self, file: str, user: str, settings: Mapping[str, str]) -> None:
        self._file = os.path.realpath(file)
        self._user = user
        self._settings = dict(settings)

    def current(self) -> str:
        if _expiry(self._settings.get("id-token", "")) < time.time() + _MARGIN_SECONDS:
            try:
                self._save(self._refresh())
            except (OSError, ValueError, KeyError) as error:
                cause = f"it has no {error}" if isinstance(error, KeyError) else error
                raise UserError(f"cannot refresh the OIDC token of {self._user} ({cause}); log in again") from None
        return self._settings["id-token"]

    def _refresh(self) -> dict[str, str]:
        settings = self._settings
        authority = base64.b64decode(settings.get("idp-certificate-authority-data", "")).decode()
        tls = ssl.create_default_context(cafile=settings.get("idp-certificate-authority"), cadata=authority or None)

        def ask(request: urllib.request.Request) -> dict[str, str]:
            with urllib.request.urlopen(request, timeout=_TIMEOUT_SECONDS, context=tls) as response:
                return dict(json.load(response))

        form = {"grant_type": "refresh_token", "refresh_token": settings["refresh-token"]}
        headers = {}
        if secret := settings.get("client-secret"):
            pair = f"{quote_plus(settings['client-id'])}:{quote_plus(secret)}"
            headers["Authorization"] = f"Basic {base64.b64encode(pair.encode()).decode()}"
        else:
            form["client_id"] = settings["client-id"]
        discovery = f"{settings['idp-issuer-url'].rstrip('/')}/.well-known/openid-configuration"
        endpoint = ask(urllib.request.Request(discovery))["token_endpoint"]
        answer = ask(urllib.request.Request(endpoint, urlencode(form).encode(), headers))
        return {"id-token": answer["id_token"], "refresh-token": answer.get("refresh_token") or form["refresh_token"]}

    def _save(self, tokens: dict[str, str]) -> None:
        """An issuer may accept each refresh token only once. Unsaved, kubectl would be logged out."""
        self._settings |= tokens
        content = yaml.safe_load(Path(self._file).read_bytes())
        for entry in content["users"]:
            if entry["name"] == self._user:
                entry["user"]["auth-provider"]["config"] |= tokens
        with tempfile.NamedTemporaryFile("w", dir=os.path.dirname(self._file), delete=False) as new:
            yaml.safe_dump(content, new)
        shutil.copymode(self._file, new.name)
        os.replace(new.name, self._file)


def _expiry(token: str) -> float:
    try:
        _header, claims, *_ = token.split(".")
        return float(json.loads(base64.urlsafe_b64decode(claims + "=="))["exp"])
    except (KeyError, ValueError, TypeError):
        return 0
