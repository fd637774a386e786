"""Sources for a test's fetches: real servers in pods of its namespace, each behind a Service of its name."""

import os
import re
import shutil
import subprocess
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

from lotkeeper.kube import x509
from tests import gateway, origin, s3
from tests.builders import eventually
from tests.e2e import nodes
from tests.e2e.cluster import api
from tests.e2e.space import pod_spec

XROOTD_IMAGE = os.environ.get("LOTKEEPER_TEST_XROOTD_IMAGE")
XROOTD_USER = 1094
TOKEN = "t0ken.of/the+site"

_XROOTD = """
printf 'all.export /\\noss.localroot /tmp/files\\nall.adminpath /tmp\\nall.pidpath /tmp\\n' >/tmp/origin.cfg
exec xrootd -c /tmp/origin.cfg
"""


def xrootd_spec(fill):
    """`fill` is a script that writes the files to /tmp/files."""
    spec = pod_spec(["sh", "-ec", fill + _XROOTD], user=XROOTD_USER)
    spec["containers"][0]["image"] = XROOTD_IMAGE
    return spec


def serve(space, name, port, spec, **environment):
    spec["containers"][0]["env"] = [{"name": key, "value": value} for key, value in environment.items()]
    service = {"metadata": {"name": name}, "spec": {"selector": {"server": name}, "ports": [{"port": port}]}}
    api("POST", f"/api/v1/namespaces/{space.name}/services", service)
    return space.start_pod(name, spec, labels={"server": name})


def create_secret(space, name, **values):
    api("POST", f"/api/v1/namespaces/{space.name}/secrets", {"metadata": {"name": name}, "stringData": values})


def _certificates(*hosts):
    return x509.renewed({}, hosts, timedelta(days=1), datetime.now(UTC))


def new_authority():
    """One that has signed no server's certificate."""
    return _certificates("nothing")["ca.crt"].decode()


def start_https(space, *names, program=origin):
    """The program at https://NAME:8000, wanting TOKEN. The ConfigMap site-ca has its CA. Returns the pods."""
    tls = _certificates(*names)
    authority = {"metadata": {"name": "site-ca"}, "data": {"ca.crt": tls["ca.crt"].decode()}}
    api("POST", f"/api/v1/namespaces/{space.name}/configmaps", authority)
    command = ["sh", "-ec", 'echo "$PEM" >"$PAIR"; exec python3 -c "$0"', Path(program.__file__).read_text()]
    settings = {"TOKEN": TOKEN, "PAIR": "/tmp/pair", "PEM": (tls["tls.key"] + tls["tls.crt"]).decode()}
    return [serve(space, name, 8000, pod_spec(command), **settings) for name in names]


def programs_of(space):
    """A folder of this machine, which pods can have through the claim `programs`."""
    folder = nodes.SHARED / f"{space.name}-programs"
    if not folder.exists():
        space.shared_claim("programs", mode="ReadWriteMany")
    return folder


def start_s3(space):
    """SeaweedFS at http://s3:8333."""
    shutil.copy(s3.WEED, programs_of(space))
    arguments = [*s3.weed_arguments("/tmp", range(8333, 8341)), "-s3.ip.bind=0.0.0.0"]
    script = 'cd /tmp; echo "$IDENTITIES" >identities.json; exec /cache/weed "$@"'
    serve(space, "s3", 8333, pod_spec(["sh", "-ec", script, "sh", *arguments], "programs"), IDENTITIES=s3.IDENTITIES)


def start_gateway(space, name, *ignoring):
    """tests/gateway.py at http://NAME:8333, before the bucket `open`."""
    command = ["python3", "-c", Path(gateway.__file__).read_text(), "s3:8333", "8333", *ignoring]
    return serve(space, name, 8333, pod_spec(command))


def bucket(space, folder, name="cold", server="s3", **fields):
    """As a policy names it. The Secret is for the test to create."""
    place = {"url": f"s3://{folder}", "endpoint": f"http://{server}.{space.name}:8333"}
    return {"name": name, **place, "secretName": "s3", "capacity": "1Gi", **fields}


@contextmanager
def forwarded(space, pod, port):
    """Gives the port on loopback that leads there."""
    # A forward ends at the first connection that the pod refuses.
    listens = f"import socket; print(socket.socket().connect_ex(('127.0.0.1', {port})))"
    eventually(lambda: space.python(listens, pod=pod) == "0\n")
    command = ["kubectl", "-n", space.name, "port-forward", "--address=127.0.0.1", pod, f":{port}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as forward:
        try:
            yield int(re.findall(r"127\.0\.0\.1:(\d+)", forward.stdout.readline())[0])
        finally:
            forward.kill()


@contextmanager
def buckets_of(space):
    with forwarded(space, "s3", 8333) as port:
        yield s3.Buckets(f"http://127.0.0.1:{port}")
