"""What the policy says about reaching sources: which are allowed, with which credential, proxy and CA.

Secrets and the CA come from the files that the Job mounts. They never pass through the operator.
"""

import re
import ssl
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote
from urllib.request import getproxies, proxy_bypass

from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.manifests.sources import CA_FOLDER, SECRETS_FOLDER, TOKEN, Credential, Source, is_allowed, parse_source
from lotkeeper.volume.fetching.sources.base import Address, FetchFailed, shown

TRUST_ITS_CA = "put its CA in the ConfigMap that the policy's sources.caConfigMap names"

_READ_AGAIN_SECONDS = 1  # the kubelet renews the files when a Secret changes

Values = dict[str, str]  # of a Secret, by key


class SourceAccess:
    """Any thread may use it."""

    def __init__(self, policy: PolicySpec, mounted: Path) -> None:
        self._policy = policy
        self._settings = policy.sources
        self._mounted = mounted
        self._values: dict[tuple[str, tuple[str, ...]], tuple[float, Values]] = {}  # with when to read them again
        self._secrets: set[str] = set()  # all that were ever read
        self._proxies: dict[tuple[str, str, int], str] = {}  # by server
        self._bundle: Path | None = None
        self._writing_the_bundle = threading.Lock()

    def close(self) -> None:
        if self._bundle:
            self._bundle.unlink(missing_ok=True)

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
        return self.secrets(credential, (TOKEN,))[TOKEN]

    def secrets(self, credential: Credential, needed: tuple[str, ...], optional: tuple[str, ...] = ()) -> Values:
        """All from one version of the Secret, since an old key does not go with a new one."""
        name = credential.secret_name or ""
        keys = needed + optional
        good_until, values = self._values.get((name, keys), (0, {}))
        if time.monotonic() >= good_until:
            while (again := {key: self._read(name, key) for key in keys}) != values:
                values = again
            self._values[name, keys] = time.monotonic() + _READ_AGAIN_SECONDS, values
        if missing := next((key for key in needed if not values[key]), None):
            raise FetchFailed(f"the Secret {name} is missing, or has no {missing}; create it with that key")
        return values

    def _read(self, secret: str, key: str) -> str:
        try:
            value = (self._mounted / SECRETS_FOLDER / secret / key).read_text("latin-1").strip()
        except FileNotFoundError:
            return ""
        if not re.fullmatch("[!-~]*", value):  # a library would refuse it, and show it in its error
            raise FetchFailed(f"{key} in the Secret {secret} is not one word of ASCII; correct it")
        self._secrets.update({value, quote(value, safe="")} - {""})
        return value

    def without_secrets(self, text: str) -> str:
        """A server may repeat what it was sent."""
        for secret in sorted(self._secrets.copy(), key=len, reverse=True):
            text = text.replace(secret, "[secret]")
        return text

    def proxy_for(self, server: Source) -> str:
        """Empty for none. Where the policy names none, the environment may."""
        if server.server not in self._proxies:  # reading the environment takes half as long as a small file's fetch
            self._proxies[server.server] = self._find_proxy(server)
        return self._proxies[server.server]

    def _find_proxy(self, server: Source) -> str:
        named = self._settings.proxy
        exceptions = [name.lower().strip(".") for name in self._settings.no_proxy] if named else []
        if any(f".{server.host}".endswith(f".{name}") for name in exceptions):
            return ""
        return "" if proxy_bypass(f"{server.host}:{server.port}") else named or getproxies().get(server.scheme, "")

    def private_authorities(self) -> str:
        """The certificates of the policy's ConfigMap, in PEM. Empty if it names none."""
        if not (name := self._settings.ca_config_map):
            return ""
        files = sorted(file for file in (self._mounted / CA_FOLDER).glob("*") if file.is_file())
        text = "\n".join(file.read_text("latin-1") for file in files)
        pem = "\n".join(re.findall("-----BEGIN CERTIFICATE-----[^-]*-----END CERTIFICATE-----", text))
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pem)
        except (ssl.SSLError, ValueError, TypeError):
            raise FetchFailed(f"the ConfigMap {name} is missing, or has no certificate in PEM; give it one") from None
        return pem + "\n"

    def authorities_file(self) -> Path:
        """The public ones and the policy's, for libraries that take only a file."""
        with self._writing_the_bundle:
            if not self._bundle:
                pem = self.private_authorities().encode()
                with suppress(OSError):
                    pem += Path(ssl.get_default_verify_paths().cafile or "").read_bytes()
                with tempfile.NamedTemporaryFile(prefix="lotkeeper-", suffix=".pem", delete=False) as file:
                    file.write(pem)
                self._bundle = Path(file.name)
            return self._bundle
