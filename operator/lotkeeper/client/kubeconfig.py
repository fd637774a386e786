"""Finds the way into a cluster, as kubectl does."""

import os
from pathlib import Path

from kubernetes import config
from kubernetes.client import Configuration
from yaml import YAMLError

from lotkeeper.lots.violations import UserError

_OWN_NAMESPACE = Path("/var/run/secrets/kubernetes.io/serviceaccount/namespace")


class Access:
    def __init__(self, kubeconfig: str | None = None, context: str | None = None) -> None:
        self.configuration = Configuration()
        file = kubeconfig or os.environ.get("KUBECONFIG") or os.path.expanduser("~/.kube/config")
        try:
            if _OWN_NAMESPACE.exists() and not any(map(os.path.exists, file.split(os.pathsep))):
                config.load_incluster_config(self.configuration)
                self.namespace = _OWN_NAMESPACE.read_text().strip()
            else:
                merged = config.kube_config.KubeConfigMerger(file).config
                if merged is None:
                    raise config.ConfigException(f"there is no {file}")
                loader = config.kube_config.KubeConfigLoader(merged, active_context=context)
                loader.load_and_set(self.configuration)
                self.namespace = loader.current_context["context"].get("namespace", "default")
        except (config.ConfigException, OSError, YAMLError, TypeError, AttributeError) as error:
            mend = "give --kubeconfig and --context, or work on files with -f"
            raise UserError(f"cannot find a cluster ({error}); {mend}") from None

    @property
    def server(self) -> str:
        return str(self.configuration.host).rstrip("/")

    def headers(self) -> dict[str, str]:
        """Asked for anew each time, since tokens are renewed."""
        bearer = self.configuration.auth_settings().get("BearerToken")
        return {"Authorization": bearer["value"]} if bearer and bearer["value"] else {}
