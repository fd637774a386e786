"""Which server is asked, and as whom: for each kubeconfig, the same as kubectl itself does."""

import base64
import json
import os
import select
import socket
import socketserver
import ssl
import subprocess
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs

import pytest
import yaml

from lotkeeper.cli.options import TargetOptions
from lotkeeper.cli.targets.connection import Connection
from lotkeeper.errors import UserError
from tests.builders import cluster_program


def id_token(expires_in):
    claims = base64.urlsafe_b64encode(json.dumps({"exp": int(time.time()) + expires_in}).encode())
    return f"e30.{claims.decode().rstrip('=')}.signature"


class Handler(BaseHTTPRequestHandler):
    """An API server that says what it was asked, and an OIDC issuer whose refresh tokens work once."""

    def do_GET(self):
        if self.path.endswith("openid-configuration"):
            return self.answer({"token_endpoint": f"{self.server.url}/token"})
        sent = [(name.lower(), value) for name, value in self.headers.items()]
        who = sorted((name, value) for name, value in sent if name.startswith(("authorization", "impersonate")))
        return self.answer({"server": self.server.url, "who": who})

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        if form["refresh_token"] != [f"refresh-{self.server.refreshes}"]:
            return self.answer({"error": "invalid_grant"}, 400)
        self.server.refreshes += 1
        tokens = {"id_token": id_token(600), "refresh_token": f"refresh-{self.server.refreshes}"}
        return self.answer(tokens | {"access_token": "unused"})

    def answer(self, body, status=200):
        self.send_response_only(status)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", len(data := json.dumps(body).encode()))
        self.end_headers()
        self.wfile.write(data)


class Socks(socketserver.StreamRequestHandler):
    """A SOCKS5 proxy for which every name is this machine."""

    def handle(self):
        self.rfile.read(self.rfile.read(2)[1])
        self.wfile.write(b"\5\0")
        assert self.rfile.read(4)[3] == 3, "the proxy is to look the name up"
        self.rfile.read(self.rfile.read(1)[0])
        with socket.create_connection(("127.0.0.1", int.from_bytes(self.rfile.read(2)))) as server:
            self.wfile.write(b"\5\0\0\1" + bytes(6))
            other = {server: self.connection, self.connection: server}
            while data := (ready := select.select(list(other), [], [])[0][0]).recv(65536):
                other[ready].sendall(data)


def serve(server):
    server.daemon_threads = True
    threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}, daemon=True).start()
    return server


@pytest.fixture
def servers(tmp_path):
    (tmp_path / "first").mkdir()
    key, certificate = tmp_path / "key", tmp_path / "first/ca.crt"
    names = "subjectAltName=IP:127.0.0.1,DNS:behind-the-proxy.invalid"
    command = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext {names}"
    subprocess.run([*command.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    made = [ThreadingHTTPServer(("127.0.0.1", 0), Handler) for _ in range(2)]
    for server in made:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
        server.url, server.refreshes = f"https://127.0.0.1:{server.server_port}", 0
    yield list(map(serve, made))
    for server in made:
        server.shutdown()
        server.server_close()


@pytest.fixture
def write(tmp_path, servers):
    def kubeconfig(name, server=0, current=None, user=None, cluster=None, context=None, names=None):
        """A file in a folder of its own, with a cluster, user and context that all have the same name."""
        own = names or name
        authority = {"server": servers[server].url, "certificate-authority": "../first/ca.crt"}
        content = {
            "current-context": own if current is None else current,
            "clusters": [{"name": own, "cluster": authority | (cluster or {})}],
            "users": [{"name": own, "user": {"token": name} if user is None else user}],
            "contexts": [{"name": own, "context": {"cluster": own, "user": own, "namespace": name, **(context or {})}}],
        }
        (file := tmp_path / name / "config").parent.mkdir(exist_ok=True)
        file.write_text(yaml.safe_dump(content))
        return file

    return kubeconfig


def kubectl(*arguments):
    return subprocess.run([cluster_program("kubectl"), *arguments], capture_output=True, text=True, input="")


def as_both_see_it(monkeypatch, *files, **flags):
    """What the server was asked, and the namespace. None if both refuse."""
    monkeypatch.setenv("KUBECONFIG", os.pathsep.join(map(str, files)))
    given = [f"--{flag}={value}" for flag, value in flags.items()]
    # Without a context, kubectl would try localhost:8080.
    chosen = kubectl("config", "view", "--minify", "-o", "json", *given)
    if chosen.returncode:
        with pytest.raises(UserError, match="cannot find a cluster"):
            Connection(TargetOptions(**flags))
        return None
    connection = Connection(TargetOptions(**flags))
    ours = connection.request("GET", "/asked") | {"namespace": connection.namespace}
    theirs = kubectl("get", "--raw", "/asked", *given)
    assert theirs.returncode == 0, theirs.stderr
    (context,) = json.loads(chosen.stdout)["contexts"]
    assert ours == json.loads(theirs.stdout) | {"namespace": context["context"].get("namespace", "default")}
    return ours


def test_files_are_merged_as_kubectl_merges_them(monkeypatch, tmp_path, servers, write):
    first, second, blank = write("first"), write("second", server=1), write("blank", current="")
    same_names = write("same", server=1, names="first", user={"as": "other", "token": "same"})
    pointing = write("pointing", current="second", context={"namespace": ""})
    (empty := tmp_path / "empty").touch()

    def seen(*files, **flags):
        found = as_both_see_it(monkeypatch, *files, **flags)
        return found and (found["server"], found["namespace"])

    at_first, at_second = (servers[0].url, "first"), (servers[1].url, "second")
    assert seen(first, second) == seen(empty, tmp_path / "absent", "", first) == seen(first, same_names) == at_first
    assert seen(second, first) == seen(blank, second, first) == seen(pointing, second) == at_second
    assert seen(first, second, context="second") == seen(first, kubeconfig=str(second)) == at_second
    assert seen(pointing, context="pointing") == (servers[0].url, "default")
    for files in ([blank], [empty], [pointing]):
        assert seen(*files) is None
    assert seen(first, kubeconfig=str(tmp_path / "absent")) is seen(first, kubeconfig=f"{first}:{second}") is None


def test_credentials_are_those_that_kubectl_sends(monkeypatch, tmp_path, write):
    def who(**user):
        return as_both_see_it(monkeypatch, write("first", user=user))["who"]

    extra = {"example.com/project": ["a", "b"]}
    acting = who(token="t", **{"as": "ann", "as-uid": "7", "as-groups": ["g", "h"], "as-user-extra": extra})
    assert [value for _, value in acting] == ["Bearer t", "a", "b", "g", "h", "7", "ann"]
    (tmp_path / "first/token").write_text("from-file\n")
    assert who(tokenFile="token") == who(tokenFile="token", token="t") == [["authorization", "Bearer from-file"]]
    version = "client.authentication.k8s.io/v1beta1"
    answer = json.dumps({"apiVersion": version, "kind": "ExecCredential", "status": {"token": "made"}})
    (plugin := tmp_path / "first/plugin").write_text(f"#!/bin/sh\necho '{answer}'")
    plugin.chmod(0o755)
    assert who(exec={"apiVersion": version, "command": "./plugin"}) == [["authorization", "Bearer made"]]


def test_the_token_of_one_who_acts_as_another_is_not_passed_to_the_operator(monkeypatch, write):
    monkeypatch.setenv("KUBECONFIG", str(write("first", user={"token": "mine", "as": "ann"})))
    monkeypatch.setattr(Handler, "do_POST", lambda self: self.answer({"message": "forbidden"}, 403))
    with pytest.raises(UserError, match="has none for the user in `as`"):
        Connection(TargetOptions()).operator("home/lotkeeper", "POST", "/runs")


def test_a_socks5_proxy_is_used(monkeypatch, servers, write):
    with serve(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Socks)) as proxy:
        cluster = {
            "server": f"https://behind-the-proxy.invalid:{servers[0].server_port}",
            "proxy-url": f"socks5://127.0.0.1:{proxy.server_address[1]}",
        }
        monkeypatch.setenv("NO_PROXY", "*")
        assert as_both_see_it(monkeypatch, write("first", cluster=cluster))["server"] == servers[0].url
        proxy.shutdown()


@pytest.mark.parametrize("secret", [{}, {"client-secret": "secret"}])
def test_a_refreshed_oidc_token_is_saved_where_kubectl_finds_it(monkeypatch, tmp_path, servers, write, secret):
    settings = {
        "client-id": "cli",
        "id-token": id_token(-60),
        "refresh-token": "refresh-0",
        "idp-issuer-url": servers[1].url,
        "idp-certificate-authority": str(tmp_path / "first/ca.crt"),
    }
    untouched = write("first", current="second")
    before = untouched.read_bytes()
    file = write("second", user={"auth-provider": {"name": "oidc", "config": settings | secret}})
    file.chmod(0o640)
    as_both_see_it(monkeypatch, untouched, file)
    saved = yaml.safe_load(file.read_text())["users"][0]["user"]["auth-provider"]["config"]
    assert (servers[1].refreshes, saved["refresh-token"], file.stat().st_mode & 0o777) == (1, "refresh-1", 0o640)
    assert untouched.read_bytes() == before


def test_an_issuer_that_cannot_be_verified_gets_no_refresh_token(monkeypatch, servers, write):
    settings = {"client-id": "cli", "refresh-token": "refresh-0", "idp-issuer-url": servers[1].url}
    monkeypatch.setenv("KUBECONFIG", str(write("first", user={"auth-provider": {"name": "oidc", "config": settings}})))
    with pytest.raises(UserError, match=r"CERTIFICATE_VERIFY_FAILED.*log in again"):
        Connection(TargetOptions())
    assert servers[1].refreshes == 0


def test_a_broken_file_is_named_and_its_text_is_not_shown(monkeypatch, tmp_path, write):
    (broken := tmp_path / "broken").write_text("users:\n- name: me\n  user: {token: s3cret]\n")
    monkeypatch.setenv("KUBECONFIG", f"{write('first')}:{broken}")
    with pytest.raises(UserError, match=f'{broken}", line 3') as refusal:
        Connection(TargetOptions())
    assert "s3cret" not in str(refusal.value)
