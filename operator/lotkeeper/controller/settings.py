"""How the operator is set up. The chart passes each of these in the environment."""

from dataclasses import dataclass, field
from datetime import timedelta
from urllib.parse import urlsplit

from lotkeeper.kube.certificates import CertificateSettings
from lotkeeper.store.retention import Retention


@dataclass(frozen=True)
class Settings:
    name: str  # of its Service, Lease and webhook configurations
    namespace: str
    identity: str
    image: str
    database_url: str = field(repr=False)
    api_url: str  # at which Jobs reach it
    image_pull_policy: str
    image_pull_secrets: tuple[str, ...]
    namespaces: tuple[str, ...]  # empty for all
    has_peers: bool  # other replicas, with which it shares its bookings
    issues_certificate: bool
    certificate_secret: str
    certificate_lifetime: int
    certificate_hosts: tuple[str, ...]  # beside its Service's name
    retention: Retention
    bind_address: str
    webhook_port: int
    api_port: int
    health_port: int

    def uses_finalizers_in(self, namespace: str) -> bool:
        """The operator goes with its own namespace, and could not take them off what is in there."""
        return namespace != self.namespace

    def certificate(self) -> CertificateSettings:
        hosts = {f"{self.name}.{self.namespace}.svc", urlsplit(self.api_url).hostname or "", *self.certificate_hosts}
        lifetime = timedelta(milliseconds=self.certificate_lifetime)
        return CertificateSettings(
            self.name, self.certificate_secret, self.namespace, sorted(hosts), lifetime, issue=self.issues_certificate
        )
