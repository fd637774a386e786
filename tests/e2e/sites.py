"""A second release with a database of its own, and what makes one site another's peer."""

from contextlib import contextmanager

import yaml

from tests.builders import ROOT, eventually
from tests.e2e import cluster
from tests.e2e.cluster import api, kubectl, run
from tests.e2e.servers import create_secret, serve
from tests.e2e.space import pod_spec, quick_policy

SECOND = "lotkeeper-west"  # the release, and its namespace
SECOND_HOST = f"{SECOND}.{SECOND}"  # which is in its certificate only by `certificate.hosts`


@contextmanager
def two_releases(own, others):
    """The usual release serves the spaces `own`, and the second the `others`."""
    cluster.ensure_namespace(SECOND)
    second = {"namespaces": [space.name for space in others], "crds": {"enabled": False}}
    second |= cluster.image_values() | {"certificate": {"hosts": [SECOND_HOST]}}
    run("helm", "install", SECOND, ROOT / "charts/lotkeeper", "-n", SECOND, "-f", "-", given=yaml.safe_dump(second))
    try:
        cluster.install(namespaces=[space.name for space in own])
        for space in others:
            space.release = SECOND
        await_second(others[0])
        yield
    finally:
        run("helm", "uninstall", "-n", SECOND, SECOND)
        kubectl("delete", "namespace", SECOND, "--wait=false")
        cluster.install()


def await_second(space):
    eventually(lambda: space.lotkeeper("doctor", "--webhook", check=False).returncode == 0, 180)


def site_policy(volumes, **spec):
    return quick_policy(volumes=volumes, inventory={"enabled": True}, **spec)


def start_cache(space):
    """The pod `cache-0` on the claim of that name, which serves its files. Returns the policy's `volumes`."""
    serve(space, "cache-0", 8000, cache_spec())
    return {"url": f"http://{{volume}}.{space.name}:8000"}


def cache_spec():
    return pod_spec(["python3", "-m", "http.server", "-d", "/cache", "8000"], "cache-0")


def token_for_peers(space, account):
    """As the manual has it: of a viewer, and for Lotkeeper's audience alone."""
    space.account(account, "viewer")
    url = f"/api/v1/namespaces/{space.name}/serviceaccounts/{account}/token"
    return api("POST", url, {"spec": {"audiences": ["lotkeeper.io"]}})["status"]["token"]


def as_peer(site, name, of, **secret):
    """Makes the Secret in the space `of`, and returns the item for its `peers`, with a long interval."""
    secret = {"token": token_for_peers(site, f"{of.name}-{name}"), "ca.crt": site.authority()} | secret
    create_secret(of, name, **secret)
    url = f"https://{SECOND_HOST}:8443" if site.release == SECOND else cluster.API_URL
    return {"name": name, "url": url, "namespace": site.name, "policy": "cache", "secretName": name, "interval": "1h"}
