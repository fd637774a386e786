"""Keeps the serving certificate fresh: in its Secret, in the webhook configurations, and in the listeners."""

import asyncio
import logging
import ssl
import tempfile
from base64 import b64decode, b64encode
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

from lotkeeper.controller import metrics, x509
from lotkeeper.controller.kube import SECRETS, KubeClient, KubeError, ResourceType
from lotkeeper.controller.settings import Settings

_CHECK_SECONDS = 5
_CONFIGURATIONS = [
    ResourceType("admissionregistration.k8s.io/v1", f"{kind}webhookconfigurations")
    for kind in ("mutating", "validating")
]

log = logging.getLogger(__name__)


class Certificates:
    """Every replica does the same. The Secret's resourceVersion decides whose new certificate counts."""

    def __init__(self, kube: KubeClient, settings: Settings) -> None:
        self._kube, self._settings = kube, settings
        self.tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        self.authority = ""
        self._serving = b""

    async def keep_fresh(self) -> None:
        while True:
            try:
                await self._refresh()
            except (KubeError, ValueError, ssl.SSLError) as error:
                log.warning("cannot refresh the certificate: %s", error)
            await asyncio.sleep(_CHECK_SECONDS if self.authority else 1)

    async def _refresh(self) -> None:
        settings, name = self._settings, f"{self._settings.name}-tls"
        url = SECRETS.url(settings.namespace, name)
        secret = await self._kube.unless_gone("GET", url)
        files = {key: b64decode(value) for key, value in (secret or {}).get("data", {}).items()}
        if settings.issues_certificate:
            hosts = [f"{settings.name}.{settings.namespace}.svc", urlsplit(settings.api_url).hostname or ""]
            lifetime = timedelta(milliseconds=settings.certificate_lifetime)
            if (fresh := x509.renewed(files, sorted(set(hosts)), lifetime, datetime.now(UTC))) != files:
                body = (secret or {"metadata": {"name": name}}) | {
                    "data": {k: b64encode(v).decode() for k, v in fresh.items()}
                }
                await self._kube.request(*(("PUT", url) if secret else ("POST", SECRETS.url(settings.namespace))), body)
                log.info("issued a certificate")
                files = fresh
            await self._publish(b64encode(files["ca.crt"]).decode())
        if missing := [key for key in ("tls.crt", "tls.key", "ca.crt") if not files.get(key)]:
            raise ValueError(f"the Secret {name} has no {', '.join(missing)} yet")
        if files["tls.crt"] != self._serving:
            self._serve(files["tls.crt"], files["tls.key"])
        self.authority = files["ca.crt"].decode()

    async def _publish(self, bundle: str) -> None:
        for kind in _CONFIGURATIONS:
            url = kind.url(name=self._settings.name)
            webhooks = (await self._kube.unless_gone("GET", url) or {}).get("webhooks", [])
            if operations := [
                {"op": "add", "path": f"/webhooks/{index}/clientConfig/caBundle", "value": bundle}
                for index, webhook in enumerate(webhooks)
                if webhook["clientConfig"].get("caBundle") != bundle
            ]:
                await self._kube.patch(url, operations)

    def _serve(self, certificate: bytes, key: bytes) -> None:
        """New connections get the new certificate, and open ones carry on."""
        with tempfile.NamedTemporaryFile() as file:
            file.write(key + b"\n" + certificate)
            file.flush()
            self.tls.load_cert_chain(file.name)
        self._serving = certificate
        metrics.CERTIFICATE_EXPIRY.set(x509.expiry(certificate).timestamp())
