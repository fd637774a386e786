"""PostgreSQL in a pod on the control plane, where no test stops it by accident."""

import os
from contextlib import contextmanager

from tests.builders import eventually
from tests.e2e import cluster
from tests.e2e.cluster import HOME, api, kubectl
from tests.e2e.nodes import CONTROL_PLANE

VALUES = {"database": {"postgresql": {"secretName": "database"}}}


class PostgreSQLPod:
    def __init__(self):
        image = os.environ["LOTKEEPER_TEST_POSTGRESQL_IMAGE"]
        # Without a request, it would wait for every other pod on a busy machine.
        container = {"name": "main", "image": image, "resources": {"requests": {"cpu": "250m"}}}
        spec = {"nodeName": CONTROL_PLANE.name, "containers": [container]}
        pods = "/api/v1/namespaces/default/pods"
        self.name = api("POST", pods, {"metadata": {"generateName": "postgresql-"}, "spec": spec})["metadata"]["name"]
        status = eventually(lambda: (now := api("GET", f"{pods}/{self.name}")["status"])["phase"] == "Running" and now)
        self.url = f"postgresql://lotkeeper@{status['podIP']}/postgres"
        self._run("initdb", "--auth=trust", "--username=lotkeeper", "--encoding=UTF8", "--no-locale", "--no-sync")
        self._run("sh", "-c", 'echo host all all all trust >>"$PGDATA/pg_hba.conf"')
        self.start()

    def _run(self, *command):
        return kubectl("exec", "-n", "default", self.name, "--", *command).stdout

    def start(self):
        self._run("pg_ctl", "start", "--wait", "--log=/tmp/log", "--options=-h '*' -k /tmp")

    def stop(self):
        self._run("pg_ctl", "stop", "--wait", "--mode=fast")

    def execute(self, statement):
        """Returns a line for each row."""
        return self._run("psql", "--no-align", "--tuples-only", "--command", statement, "postgres").splitlines()


@contextmanager
def running():
    """A new server, whose URL is in the Secret that VALUES names."""
    server = PostgreSQLPod()
    try:
        cluster.ensure_namespace(HOME)
        kubectl("delete", "secret", "database", "-n", HOME, "--ignore-not-found")
        kubectl("create", "secret", "generic", "database", "-n", HOME, f"--from-literal=url={server.url}")
        yield server
    finally:
        kubectl("delete", "pod", "-n", "default", server.name, "--now", "--wait=false")
