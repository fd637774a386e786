"""How a run reaches servers: with which Secrets, proxy and CA.

Secrets and the CA come from the files that the Job mounts. They never pass through the operator.
"""

import os
import re
import ssl
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit
from urllib.request import getproxies, proxy_bypass

import urllib3

from lotkeeper.manifests.sources import CA_FOLDER, SECRETS_FOLDER, Source, SourceSettings

TIMEOUT_SECONDS = 30
WORTH_RETRYING = (202, 408, 425, 429, 500, 502, 503, 504)  # 202: it is being got ready
TRUST_ITS_CA = "put its CA in the ConfigMap that the policy's sources.caConfigMap names"

_READ_AGAIN_SECONDS = 1  # the kubelet renews the files when a Secret changes

Values = dict[str, str]  # of a Secret, by key


class Network:
    """Any thread may use it."""

    def __init__(self, settings: SourceSettings, mounted: Path | None, failure: Callable[[str], Exception]) -> None:
        """Without a cluster `mounted` is None: the environment has the keys, and the system's CAs are trusted.

        `failure` makes the error for a Secret or a CA that is of no use.
        """
        self._settings = settings
        self._mounted = mounted
        self._failure = failure
        self._values: dict[tuple[str, tuple[str, ...]], tuple[float, Values]] = {}  # with when to read them again
        self._secrets: set[str] = set()  # all that were ever read
        self._proxies: dict[tuple[str, str, int], str] = {}  # by server
        self._bundle: Path | None = None
        self._writing_the_bundle = threading.Lock()

    def close(self) -> None:
        if self._bundle:
            self._bundle.unlink(missing_ok=True)

    def secrets(self, name: str, needed: tuple[str, ...], optional: tuple[str, ...] = ()) -> Values:
        """All from one version of the Secret, since an old key does not go with a new one."""
        keys = needed + optional
        good_until, values = self._values.get((name, keys), (0, {}))
        if time.monotonic() >= good_until:
            while (again := {key: self._read(name, key) for key in keys}) != values:
                values = again
            self._values[name, keys] = time.monotonic() + _READ_AGAIN_SECONDS, values
        if missing := next((key for key in needed if not values[key]), None):
            if not self._mounted:
                raise self._failure(f"the environment has no {missing}; set it")
            raise self._failure(f"the Secret {name} is missing, or has no {missing}; create it with that key")
        return values

    def authorities_in(self, secret: str, key: str) -> str:
        """The certificates under that key of a Secret, in PEM. Empty if it has no such key."""
        file = self._mounted and self._mounted / SECRETS_FOLDER / secret / key
        if not file or not file.is_file():
            return ""
        if pem := _certificates_in([file]):
            return pem
        raise self._failure(f"{key} in the Secret {secret} has no certificate in PEM; correct it, or remove it")

    def source_of(self, secret: str) -> str:
        """Where its values come from, for a message."""
        return f"the Secret {secret}" if self._mounted else "the keys in the environment"

    def _read(self, secret: str, key: str) -> str:
        try:
            file = self._mounted and self._mounted / SECRETS_FOLDER / secret / key
            value = (file.read_text("latin-1") if file else os.environ.get(key, "")).strip()
        except FileNotFoundError:
            return ""
        if not re.fullmatch("[!-~]*", value):  # a library would refuse it, and show it in its error
            raise self._failure(f"{key} in the Secret {secret} is not one word of ASCII; correct it")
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
        if not (name := self._settings.ca_config_map) or not self._mounted:
            return ""
        if pem := _certificates_in(sorted(file for file in (self._mounted / CA_FOLDER).glob("*") if file.is_file())):
            return pem
        raise self._failure(f"the ConfigMap {name} is missing, or has no certificate in PEM; give it one")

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

    def new_pool(self, scheme: str, proxy: str, connections: int, also_trusted: str = "") -> urllib3.PoolManager:
        tls = ssl.create_default_context() if scheme == "https" else None
        if tls and (authorities := self.private_authorities() + also_trusted):
            tls.load_verify_locations(cadata=authorities)
        if not proxy:
            return urllib3.PoolManager(maxsize=connections, ssl_context=tls)
        parts = urlsplit(proxy if "://" in proxy else f"http://{proxy}")
        user, _, address = parts.netloc.rpartition("@")
        login = urllib3.make_headers(proxy_basic_auth=unquote(user))
        return urllib3.ProxyManager(
            f"{parts.scheme}://{address}", proxy_headers=login, maxsize=connections, ssl_context=tls
        )


def _certificates_in(files: list[Path]) -> str:
    """Empty unless they are sound."""
    text = "\n".join(file.read_text("latin-1") for file in files)
    pem = "\n".join(re.findall("-----BEGIN CERTIFICATE-----[^-]*-----END CERTIFICATE-----", text))
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=pem)
    except (ssl.SSLError, ValueError, TypeError):
        return ""
    return pem + "\n"
