"""What hack/integrations has built."""

from functools import cache
from pathlib import Path

from tests.builders import ROOT, eventually
from tests.e2e.cluster import kubectl, run


@cache
def built():
    return Path(run(ROOT / "hack/integrations/build.sh").stdout.strip())


def prepare_for(tool, namespace):
    kubectl("create", "namespace", namespace, check=False)
    kubectl("apply", "--server-side", "-f", built() / f"{tool}-crds")
    # kubectl fails, and does not wait, on a definition that has no conditions yet.
    eventually(lambda: kubectl("wait", "--for=condition=Established", "-f", built() / f"{tool}-crds"))
