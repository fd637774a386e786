"""kind's nodes. All goes through Docker's client, which needs neither root nor a route to them."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest

from tests.builders import eventually, peak_memory_in, quirkfs_program
from tests.e2e.cluster import HOME, USER, api, ensure_namespace, kubectl, operator_pods, run

KIND = os.environ.get("LOTKEEPER_TEST_KIND", "")
SHARED = Path(os.environ.get("LOTKEEPER_TEST_SHARED", ""))  # the workers have it at /shared

_NODE_PORTS = {443: (30443, "webhook"), 8443: (30843, "api"), 8080: (30080, "metrics")}  # as in hack/kind/cluster.yaml

on_kind = pytest.mark.skipif(not KIND, reason="it reaches into the nodes, so it needs the tests' own cluster")


@dataclass(frozen=True)
class Node:
    name: str

    def run(self, *command, **options):
        return run("docker", "exec", self.name, *command, **options).stdout

    def shell(self, script, *arguments):
        return self.run("sh", "-ec", script, "sh", *arguments)

    def make_folder(self, name, mebibytes=None, inodes=None):
        """With a size, it is a filesystem of its own."""
        folder = f"/var/volumes/{name}"
        script = 'mkdir -p "$1"; [ -z "$2" ] || mount -t tmpfs -o "$2" tmpfs "$1"; chmod 755 "$1"; chown "$3:$3" "$1"'
        self.shell(script, folder, f"size={mebibytes}m,nr_inodes={inodes or 16384}" if mebibytes else "", USER)
        return folder

    def mount_quirkfs(self, source, folder, *flags):
        with open(quirkfs_program(), "rb") as program:
            install = 'cat >"$1"; chmod +x "$1"'
            command = ["docker", "exec", "-i", self.name, "sh", "-ec", install, "sh", f"{folder}.quirkfs"]
            subprocess.run(command, stdin=program, check=True)
        run("docker", "exec", "--detach", self.name, f"{folder}.quirkfs", *flags, source, folder)
        eventually(lambda: "fuse" in self.run("stat", "--file-system", "--format=%T", folder))

    def clear(self, folder):
        self.shell('pkill -f "^$1.quirkfs" || umount --lazy "$1" || true; rm -f "$1.quirkfs"', folder)

    @contextmanager
    def cordoned(self):
        kubectl("cordon", self.name)
        kubectl("taint", "node", self.name, "maintenance:NoSchedule")
        try:
            yield
        finally:
            kubectl("taint", "node", self.name, "maintenance-")
            kubectl("uncordon", self.name)

    @contextmanager
    def dead(self):
        """As in a power cut: its processes and mounts are lost, and its files stay."""
        run("docker", "kill", self.name)
        try:
            yield
        finally:
            run("docker", "start", self.name)
            eventually(lambda: "containerd" in self.run("ctr", "-n", "k8s.io", "plugins", "list", check=False))
            kubectl("wait", f"node/{self.name}", "--for=condition=Ready", "--timeout=120s")


CONTROL_PLANE = Node(f"{KIND}-control-plane")
WORKERS = (Node(f"{KIND}-worker"), Node(f"{KIND}-worker2"))


def node_of(pod):
    return Node(pod["spec"]["nodeName"])


def workers_by_role():
    """The operator's, and the other."""
    own = node_of(operator_pods()[0])
    return own, *(worker for worker in WORKERS if worker != own)


def process_of(pod):
    """The id, on its node, of the first process of a pod's container."""
    container = pod["status"]["containerStatuses"][0]["containerID"].rpartition("/")[2]
    tasks = (line.split() for line in node_of(pod).run("ctr", "-n", "k8s.io", "tasks", "list").splitlines())
    return next(int(task[1]) for task in tasks if task[0] == container)


def peak_memory(pod):
    """In MB."""
    return peak_memory_in(node_of(pod).run("cat", f"/proc/{process_of(pod)}/status"))


def send_signal(pod, name):
    node_of(pod).run("kill", f"-{name}", process_of(pod))


@contextmanager
def frozen(pod):
    send_signal(pod, "STOP")
    try:
        yield
    finally:
        send_signal(pod, "CONT")


@contextmanager
def services_out_of_date():
    """The workers go on sending a Service's packets to pods that have gone, as busy nodes do for a while."""
    proxies = api("GET", "/api/v1/namespaces/kube-system/pods?labelSelector=k8s-app=kube-proxy")["items"]
    proxy_on = {node_of(pod): pod for pod in proxies}
    with ExitStack() as stack:
        for worker in WORKERS:
            stack.enter_context(frozen(proxy_on[worker]))
        yield


def addresses_of_this_machine():
    """The one to listen on, and the one at which pods then reach it."""
    if sys.platform == "darwin":
        return "127.0.0.1", "host.docker.internal"
    (details,) = json.loads(run("docker", "inspect", CONTROL_PLANE.name).stdout)
    gateway = details["NetworkSettings"]["Networks"]["kind"]["Gateway"]
    return gateway, gateway


def reach_the_service():
    """From now on, this process finds Lotkeeper's Service by the name in its certificate. Returns the local ports."""
    local = _open_node_ports()
    # Each time, since kube-proxy takes up to a second to lead to a new pod.
    eventually(lambda: CONTROL_PLANE.run("bash", "-c", "exec 3<>/dev/tcp/$HOSTNAME/30080 && echo open", check=False))
    return local


@cache
def _open_node_ports():
    ports = [
        {"name": name, "port": port, "nodePort": node_port, "targetPort": name}
        for port, (node_port, name) in _NODE_PORTS.items()
    ]
    spec = {"type": "NodePort", "selector": {"app.kubernetes.io/name": "lotkeeper"}, "ports": ports}
    ensure_namespace(HOME)
    service = {"apiVersion": "v1", "kind": "Service", "metadata": {"name": "node-ports"}, "spec": spec}
    kubectl("apply", "--server-side", "-n", HOME, "-f", "-", given=json.dumps(service))
    local = {
        port: int(run("docker", "port", CONTROL_PLANE.name, node_port).stdout.rpartition(":")[2])
        for port, (node_port, _) in _NODE_PORTS.items()
    }
    look_up = socket.getaddrinfo

    def look_up_the_service_too(host, port, *arguments, **options):
        address = ("127.0.0.1", local[port]) if host == f"lotkeeper.{HOME}.svc" else (host, port)
        return look_up(*address, *arguments, **options)

    socket.getaddrinfo = look_up_the_service_too
    return local
