"""Finds the way into a cluster, as kubectl does.

The kubernetes package turns one context into credentials. It merges files differently, so that is done here.
"""

import os
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import yaml
from kubernetes import config
from kubernetes.client import Configuration

from lotkeeper.errors import UserError
from lotkeeper.jsontypes import Json
from lotkeeper.kube.oidc import OidcToken

_OWN_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")
_FILE_FIELDS = ("certificate-authority", "client-certificate", "client-key", "tokenFile")


class _Entry(NamedTuple):
    """A cluster, context or user."""

    file: str
    name: str
    fields: Json

    def with_absolute_paths(self) -> Json:
        """Paths start at the folder of the file that has them."""
        folder = os.path.dirname(os.path.abspath(self.file))
        fields = dict(self.fields)
        fields |= {key: os.path.join(folder, fields[key]) for key in _FILE_FIELDS if fields.get(key)}
        if os.sep in (fields.get("exec") or {}).get("command", ""):
            fields["exec"] = fields["exec"] | {"command": os.path.join(folder, fields["exec"]["command"])}
        return {key: value for key, value in fields.items() if value not in (None, "")}


class Access:
    def __init__(self, kubeconfig: str | None = None, context: str | None = None) -> None:
        self.configuration = Configuration()
        self.impersonation: list[tuple[str, str]] = []  # headers, of which some repeat
        self._oidc: OidcToken | None = None
        try:
            files = _read(kubeconfig)
            if _OWN_NAMESPACE.exists() and not any(files.values()) and not context:
                config.load_incluster_config(self.configuration)
                self.namespace = _OWN_NAMESPACE.read_text().strip()
            else:
                self._use(files, context)
        except (config.ConfigException, OSError, yaml.YAMLError, ValueError, TypeError, AttributeError) as error:
            cause = " ".join(str(error).split())
            fix = "give --kubeconfig and --context, or work on files with -f"
            raise UserError(f"cannot find a cluster ({cause}); {fix}") from None

    def _use(self, files: dict[str, Json], name: str | None) -> None:
        name = name or next(filter(None, (content.get("current-context") for content in files.values())), None)
        if not name:
            raise config.ConfigException("no current-context is set" if files else "there is no kubeconfig")
        context = _find(files, "context", name).fields
        cluster = _find(files, "cluster", context.get("cluster")).with_absolute_paths()
        if "server" not in cluster:
            raise config.ConfigException(f"the cluster {context['cluster']} has no server")
        user = self._credentials(_find(files, "user", context["user"])) if context.get("user") else {}
        chosen = {
            "current-context": "it",
            "contexts": [{"name": "it", "context": {"cluster": "it", "user": "it"}}],
            "clusters": [{"name": "it", "cluster": cluster}],
            "users": [{"name": "it", "user": user}],
        }
        config.kube_config.KubeConfigLoader(chosen, config_base_path=os.getcwd()).load_and_set(self.configuration)
        if proxy := cluster.get("proxy-url"):
            # kubectl has the proxy look up the server's name, and uses it whatever NO_PROXY says.
            self.configuration.proxy = proxy.replace("socks5://", "socks5h://", 1)
            self.configuration.no_proxy = ""
        self.namespace = context.get("namespace") or "default"

    def _credentials(self, entry: _Entry) -> Json:
        user = entry.with_absolute_paths()
        if "tokenFile" in user:  # it comes before a token beside it, and may end in a newline
            user["token"] = Path(user.pop("tokenFile")).read_text().strip()
        if user.get("auth-provider", {}).get("name") == "oidc":
            self._oidc = OidcToken(entry.file, entry.name, user.pop("auth-provider").get("config", {}))
        named = (("Impersonate-User", "as"), ("Impersonate-Uid", "as-uid"))
        self.impersonation = [(header, user[key]) for header, key in named if key in user]
        self.impersonation += [("Impersonate-Group", group) for group in user.get("as-groups", ())]
        for key, values in user.get("as-user-extra", {}).items():
            self.impersonation += [(f"Impersonate-Extra-{quote(key, safe='')}", value) for value in values]
        return user

    @property
    def server(self) -> str:
        return str(self.configuration.host).rstrip("/")

    def headers(self) -> dict[str, str]:
        """Asked for anew each time, since tokens are renewed."""
        if self._oidc:
            return {"Authorization": f"Bearer {self._oidc.current()}"}
        bearer = self.configuration.auth_settings().get("BearerToken")
        return {"Authorization": bearer["value"]} if bearer and bearer["value"] else {}


def _read(kubeconfig: str | None) -> dict[str, Json]:
    """A file that is named must be there. Of those in KUBECONFIG, absent ones are passed over."""
    listed = (os.environ.get("KUBECONFIG") or os.path.expanduser("~/.kube/config")).split(os.pathsep)
    files = [kubeconfig] if kubeconfig else filter(os.path.exists, listed)
    return {file: _load(file) for file in files}


def _load(file: str) -> Json:
    with open(file, "rb") as stream:  # an error in a stream names the file, and quotes no line with a token in it
        return yaml.safe_load(stream) or {}


def _find(files: dict[str, Json], kind: str, name: object) -> _Entry:
    """The first file that has the name wins, with all of its fields and none of the others'."""
    for file, content in files.items():
        for entry in content.get(f"{kind}s") or ():
            if entry.get("name") == name:
                return _Entry(file, str(name), entry.get(kind) or {})
    if kind == "user":  # kubectl then goes without credentials
        return _Entry("", str(name), {})
    raise config.ConfigException(f"there is no {kind} named {name!r}")
