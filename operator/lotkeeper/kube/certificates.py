"""Keeps the serving certificate fresh: in its Secret, in the webhook configurations, and in the listeners."""

import asyncio
import logging
import ssl
import tempfile
from base64 import b64decode, b64encode
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from lotkeeper.jsontypes import Json
from lotkeeper.kube import x509
from lotkeeper.kube.client import KubeClient, KubeError
from lotkeeper.kube.objects import Secret, WebhookConfiguration
from lotkeeper.kube.resource_types import SECRETS, ResourceType

_CHECK_SECONDS = 5
_CONFIGURATIONS = [
    ResourceType("admissionregistration.k8s.io/v1", f"{kind}webhookconfigurations")
    for kind in ("mutating", "validating")
]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class CertificateSettings:
    name: str  # of the webhook configurations
    secret: str
    namespace: str
    hosts: list[str]
    lifetime: timedelta
    issue: bool  # or else another, such as cert-manager, fills the Secret


class Certificates:
    """Every replica does the same. The Secret's resourceVersion decides whose new certificate counts."""

    def __init__(self, kube: KubeClient, settings: CertificateSettings) -> None:
        self._kube = kube
        self._settings = settings
        self.tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        self.authority = ""
        self.starts_at = self.expires_at = 0.0  # in Unix seconds
        self._serving = b""

    async def keep_fresh(self) -> None:
        while True:
            try:
                await self._refresh()
            except (KubeError, ValueError, ssl.SSLError) as error:
                log.warning("cannot refresh the certificate: %s", error)
            await asyncio.sleep(_CHECK_SECONDS if self.authority else 1)

    async def _refresh(self) -> None:
        settings = self._settings
        name = settings.secret
        body = await self._kube.unless_gone("GET", SECRETS.url(settings.namespace, name))
        files = {key: b64decode(value) for key, value in Secret.model_validate(body or {}).data.items()}
        if settings.issue:
            fresh = x509.renewed(files, settings.hosts, settings.lifetime, datetime.now(UTC))
            if fresh != files:
                await self._save(name, body, fresh)
                files = fresh
            await self._publish(b64encode(files["ca.crt"]).decode())
        if missing := [key for key in ("tls.crt", "tls.key", "ca.crt") if not files.get(key)]:
            raise ValueError(f"the Secret {name} has no {', '.join(missing)} yet")
        if files["tls.crt"] != self._serving:
            self._serve(files["tls.crt"], files["tls.key"])
        self.authority = files["ca.crt"].decode()

    async def _save(self, name: str, old: Json | None, files: x509.Files) -> None:
        namespace = self._settings.namespace
        data = {key: b64encode(pem).decode() for key, pem in files.items()}
        if old:
            await self._kube.request("PUT", SECRETS.url(namespace, name), old | {"data": data})
        else:
            await self._kube.request("POST", SECRETS.url(namespace), {"metadata": {"name": name}, "data": data})
        log.info("issued a certificate")

    async def _publish(self, bundle: str) -> None:
        for kind in _CONFIGURATIONS:
            url = kind.url(name=self._settings.name)
            webhooks = WebhookConfiguration.model_validate(await self._kube.unless_gone("GET", url) or {}).webhooks
            if operations := [
                {"op": "add", "path": f"/webhooks/{index}/clientConfig/caBundle", "value": bundle}
                for index, webhook in enumerate(webhooks)
                if webhook.client_config.ca_bundle != bundle
            ]:
                await self._kube.patch(url, operations)

    def _serve(self, certificate: bytes, key: bytes) -> None:
        """New connections get the new certificate, and open ones carry on."""
        with tempfile.NamedTemporaryFile() as file:
            file.write(key + b"\n" + certificate)
            file.flush()
            self.tls.load_cert_chain(file.name)
        self._serving = certificate
        self.starts_at, self.expires_at = (time.timestamp() for time in x509.validity(certificate))
