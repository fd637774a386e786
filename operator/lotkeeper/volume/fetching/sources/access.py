"""What the policy says about reaching sources: which are allowed, and with which credential."""

from pathlib import Path

from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.manifests.sources import TOKEN, Credential, is_allowed, parse_source
from lotkeeper.volume.fetching.sources.base import Address, FetchFailed, shown
from lotkeeper.volume.network import Network


class SourceAccess(Network):
    def __init__(self, policy: PolicySpec, mounted: Path | None) -> None:
        super().__init__(policy.sources, mounted, FetchFailed)
        self._policy = policy

    def address(self, url: str, destination: str) -> Address:
        if refusal := self._policy.source_refusal(url, destination):
            raise FetchFailed(refusal)
        return Address(url, parse_source(url), destination, self._settings.credential_for(url, destination))

    def redirected(self, address: Address, url: str) -> Address:
        """A token goes along only to where a credential names its Secret too, and never again once it was dropped."""
        redirect = f"{address} redirects to {shown(url)}"
        if not is_allowed(url, self._policy.allowed_sources):
            raise FetchFailed(f"{redirect}, which does not match the policy's allowedSources")
        source = parse_source(url)
        if source.is_copy:
            raise FetchFailed(f"{redirect}, and a server may not name a file of the cache")
        if source.family != address.source.family:
            raise FetchFailed(f"{redirect}, which is another protocol; name that source itself")
        had = address.credential
        sharing = (each for each in self._settings.credentials if had and each.secret_name == had.secret_name)
        kept = next((each for each in sharing if each.serves(url, address.destination)), None)
        return Address(url, source, address.destination, kept, None if kept else had or address.dropped)

    def token(self, credential: Credential) -> str:
        return self.secrets(credential.secret_name or "", (TOKEN,))[TOKEN]
