"""Single files from real servers of each protocol, and what their credentials may be used for."""

import base64
import logging
import math
import os
import time
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from lotkeeper.kube import x509
from lotkeeper.lots.violations import Rejected
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.manifests.sources import Credential, SourceSettings, is_allowed, parse_source
from lotkeeper.protocol import NextTransfers, RunKind, UpdateTransfers
from lotkeeper.volume.fetching import transfer
from lotkeeper.volume.fetching.sources.access import SourceAccess
from tests import origin
from tests.builders import MI, pin, policy
from tests.s3 import KEYS
from tests.unit.folder import sized
from tests.unit.stage import heard
from tests.xrootd import macaroon

TOKEN = "t0ken.of/the+site"
TLS = x509.renewed({}, ["127.0.0.1"], timedelta(days=1), datetime.now(UTC))


@pytest.fixture
def https(tmp_path):
    """Starts a server that wants TOKEN, under a private CA."""
    (pair := tmp_path / "pair").write_bytes(TLS["tls.key"] + TLS["tls.crt"])
    with ExitStack() as servers:
        yield lambda: servers.enter_context(origin.serving(token=TOKEN, pair=pair))


@pytest.fixture
def fetching(stage_of):
    """Makes a stage whose pin wants the source at /astro/file."""

    def make(source, *credentials, allowed=(), secret=None, path="/astro/file", **sources):
        named = [{"paths": ["/astro"], "secretName": "site", **each} for each in credentials]
        sources = {"credentials": named, "caConfigMap": "site-ca", "connections": 1, **sources}
        settings = sized(9999, allowedSources=[source, *allowed], sources=sources)
        stage = stage_of(settings, pin("work", files=[{"path": path, "source": source}]))
        stage.secrets = {"site": secret or {"token": TOKEN + "\n"}}
        stage.authority = TLS["ca.crt"].decode()
        return stage

    return make


def fetched(stage):
    """The file's bytes, or why there are none."""
    stage.settle()
    state = stage.run_pass().pins["work"]
    assert stage.folder.files() == ({"/astro/file"} if state.is_ready else set())
    return (stage.folder.root / "astro/file").read_bytes() if state.is_ready else state.message


def cut_off(stage):
    """Its Job dies when it has said that the file is under way."""
    stage.scan()
    stage.keep_pins()
    stage.scan()
    stage.run_pass()
    (run,) = [run for run in stage.run_pass().running if run.kind == RunKind.FETCH]

    def die():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stage.carry_out(run.id, after={UpdateTransfers: die})
    (partial,) = (stage.folder.root / "astro").iterdir()
    return partial


@pytest.mark.parametrize(
    ("url", "allowed"),
    [
        ("https://origin.example/data/x?v=1", True),
        ("https://ORIGIN.example:443/data", True),
        ("https://origin.example/database", False),
        ("http://origin.example/data/x", False),
        ("https://origin.example:8443/data/x", False),
        ("https://origin.example.other.example/data/x", False),
        ("https://origin.example@other.example/data/x", False),
        ("https://origin.example/data/../x", False),
        ("https://origin.example/data/%2e%2e%2fx", False),
        ("https://origin.example/data/%252e%252e/x", False),
        ("https://origin.example/data/..;/x", False),
        ("file:///data/x", False),
    ],
)
def test_allowed_sources_match_whole_hosts_and_segments(url, allowed):
    assert is_allowed(url, ["https://origin.example/data/"]) == allowed


@pytest.mark.parametrize(
    ("url", "fix"),
    [
        ("s3://cold:9000/x", "endpoint"),
        ("s3://cold/a//b", "cannot be fetched"),
        ("s3://cold/a/./b", "cannot be fetched"),
        ("s3://cold/x?versionId=1", "%3F"),
        ("root://host//x?authz=abc", "remove it"),
        ("root://host//x%3Fxrd.wantprot=unix", "remove it"),
        ("root://me:hunter2@host//x", "give a credential"),
        ("ftp://host/x", "s3://BUCKET/KEY"),
    ],
)
def test_a_url_that_could_mean_something_else_is_refused(url, fix):
    with pytest.raises(ValueError, match=fix) as refused:
        parse_source(url)
    assert "hunter2" not in str(refused.value)


@pytest.mark.parametrize(
    ("credential", "field"),
    [
        ({"prefix": "s3://cold"}, "endpoint"),
        ({"prefix": "s3://cold", "endpoint": "https://me:hunter2@s3"}, "endpoint"),
        ({"prefix": "s3://cold", "endpoint": "https://s3", "region": "a/b"}, "region"),
        ({"prefix": "s3://cold", "endpoint": "https://s3", "paths": []}, "paths"),
        ({"prefix": "http://origin", "secretName": "site"}, "prefix"),
        ({"prefix": "root://origin", "secretName": "site"}, "prefix"),
        ({"prefix": "file:///", "secretName": "site"}, "prefix"),
        ({"prefix": "https://origin"}, "secretName"),
        ({"prefix": "https://origin", "secretName": "site", "endpoint": "https://s3"}, "endpoint"),
    ],
)
def test_a_bad_credential_names_its_field(credential, field):
    with pytest.raises(Rejected, match=rf"credentials\[0\].{field}: ") as refused:
        parse(SourceSettings, {"credentials": [{"paths": ["/astro"], **credential}]})
    assert "hunter2" not in str(refused.value)


@pytest.mark.parametrize("proxy", ["http://me:hunter2@proxy", "proxy:3128"])
def test_a_bad_proxy_names_its_field_and_shows_no_password(proxy):
    with pytest.raises(Rejected, match="proxy: write") as refused:
        parse(SourceSettings, {"proxy": proxy})
    assert "hunter2" not in str(refused.value)


def test_an_origin_must_lie_within_its_credentials_paths():
    credential = {"prefix": "https://origin", "secretName": "site", "paths": ["/astro"]}
    origins = [{"path": "/", "url": "https://origin"}]
    written = policy(allowedSources=["https://origin"], origins=origins, sources={"credentials": [credential]})
    with pytest.raises(Rejected, match=r"origins\[0\].url: .* fetches only into /astro"):
        parse(PolicySpec, written["spec"])


@pytest.mark.parametrize(
    ("url", "path", "secret"),
    [
        ("https://origin/astro/x", "/astro/x", "astro"),
        ("https://origin/astro/x", "/admin/x", "all"),
        ("https://origin/astronomy/x", "/astro/x", "all"),
        ("https://origin/astro/x", "/astronomy/x", None),
        ("https://origin:8443/astro/x", "/astro/x", None),
    ],
)
def test_the_longest_prefix_that_serves_the_path_counts(url, path, secret):
    credentials = [
        {"prefix": "https://origin", "secretName": "all", "paths": ["/admin", "/astro"]},
        {"prefix": "https://origin/astro", "secretName": "astro", "paths": ["/astro"]},
    ]
    found = parse(SourceSettings, {"credentials": credentials}).credential_for(url, path)
    assert (found and found.secret_name) == secret


@pytest.mark.parametrize(("no_proxy", "is_proxied"), [([], True), (["host"], True), ([".LOCALHOST"], False)])
def test_a_fetch_goes_through_the_policys_proxy(fetching, server, no_proxy, is_proxied):
    source = f"http://localhost:{server.server_port}/files/9/x"
    assert fetched(fetching(source, proxy=server.url, noProxy=no_proxy)) == origin.content(9)
    assert server.requests == [(source if is_proxied else "/files/9/x", 0)]


def test_a_fetch_goes_through_the_environments_proxy(fetching, server, monkeypatch):
    monkeypatch.setenv("http_proxy", f"user:secret@127.0.0.1:{server.server_port}")
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    source = f"http://localhost:{server.server_port}/files/9/x"
    assert fetched(fetching(source)) == origin.content(9)
    assert server.requests == [(source, 0)]


def test_a_private_ca_must_be_named(fetching, https):
    source = f"{https().url}/files/9/x"
    assert "that the policy's sources.caConfigMap names" in fetched(fetching(source, caConfigMap=None))


def test_a_missing_config_map_is_named(fetching, https):
    stage = fetching(f"{https().url}/files/9/x")
    stage.authority = None
    assert "the ConfigMap site-ca is missing" in fetched(stage)


def test_a_token_is_sent_to_its_prefix(fetching, https):
    url = https().url
    assert fetched(fetching(f"{url}/private/files/9/x", {"prefix": f"{url}/private"})) == origin.content(9)


@pytest.mark.parametrize(
    ("secret", "cause"),
    [
        ({"token": "wr0ng-t0ken"}, "answered 401 Unauthorized: Bearer [secret]; check the Secret site"),
        ({"token": "wr0ng-t0ken\nX-Other: 1"}, "token in the Secret site is not one word"),
        ({"password": "wr0ng-t0ken"}, "the Secret site is missing, or has no token"),
    ],
)
def test_a_wrong_token_fails_with_its_cause_and_shows_nowhere(fetching, https, tmp_path, caplog, secret, cause):
    caplog.set_level(logging.INFO)
    url = https().url
    stage = fetching(f"{url}/private/files/9/x", {"prefix": url}, secret=secret)
    said = heard(stage, object)
    assert cause in fetched(stage)
    tables = b"".join(file.read_bytes() for file in tmp_path.glob("store.db*"))
    assert "wr0ng-t0ken" not in f"{said} {caplog.text} {tables}"


def test_a_credential_fetches_only_into_its_paths(fetching, https):
    server = https()
    stage = fetching(f"{server.url}/private/files/9/x", {"prefix": server.url})
    stage.pins[0].spec.files[0] = stage.pins[0].spec.files[0].model_copy(update={"path": "/bio/file"})
    assert "fetches only into /astro, and not to /bio/file" in fetched(stage)
    assert server.requests == []


@pytest.mark.parametrize("elsewhere", ["host", "path"])
def test_a_token_is_dropped_at_a_redirect_that_leaves_its_prefix(fetching, https, elsewhere):
    first = https()
    second = https() if elsewhere == "host" else first
    source = f"{first.url}/private/redirect?{second.url}/private/files/9/x?signature=s1gned"
    stage = fetching(source, {"prefix": f"{first.url}/private/redirect"}, allowed=[second.url])
    cause = fetched(stage)
    assert "which answered 401 Unauthorized: None; the credential for https://" in cause
    assert "s1gned" not in cause
    assert second.authorizations[-1] is None


def test_a_token_does_not_come_back_with_a_second_redirect(fetching, https):
    first, second = https(), https()
    source = f"{first.url}/redirect?{second.url}/redirect?{first.url}/private/files/9/x"
    assert "was not sent" in fetched(fetching(source, {"prefix": first.url}, allowed=[first.url, second.url]))
    assert first.authorizations == [f"Bearer {TOKEN}", None]


@pytest.mark.parametrize(("secret", "is_sent"), [("site", True), ("other", False)])
def test_a_token_follows_a_director_only_to_a_prefix_of_the_same_secret(fetching, https, secret, is_sent):
    director, second = https(), https()
    credentials = {"prefix": director.url}, {"prefix": second.url, "secretName": secret}
    stage = fetching(f"{director.url}/redirect?{second.url}/private/files/9/x", *credentials, allowed=[second.url])
    assert (fetched(stage) == origin.content(9)) == is_sent
    assert second.authorizations == [f"Bearer {TOKEN}" if is_sent else None]


@pytest.mark.parametrize("target", ["s3://cold/x", "root://127.0.0.1:1//x"])
def test_no_redirect_leads_to_another_protocol(fetching, server, target):
    assert "another protocol" in fetched(fetching(f"{server.url}/redirect?{target}", allowed=[target]))


def test_a_run_has_only_the_secrets_that_it_needs_and_gives_way_to_one_with_more(fetching, https):
    first, second = https(), https()
    credentials = {"prefix": first.url}, {"prefix": second.url, "secretName": "second"}
    stage = fetching(f"{first.url}/private/files/9/x", *credentials, allowed=[second.url])
    stage.secrets["second"] = {"token": TOKEN}
    stage.scan()
    stage.keep_pins()
    stage.scan()
    stage.run_pass()
    (run,) = [run for run in stage.run_pass().running if run.kind == RunKind.FETCH]
    assert run.task.secrets == ["site"]
    later = pin("later", files=[{"path": "/astro/later", "source": f"{second.url}/private/files/9/x"}])

    def pin_more():
        stage.govern(*stage.manifests, later)
        stage.keep_pins()
        stage.scan()
        stage.keep_pins()

    assert "needs a Secret" in stage.carry_out(run.id, before={NextTransfers: pin_more}).message
    stage.settle()
    assert stage.folder.files() == {"/astro/file", "/astro/later"}


def test_keys_that_are_renewed_while_they_are_read_come_from_one_version(tmp_path, monkeypatch):
    (secret := tmp_path / "secrets/site").mkdir(parents=True)
    read_text = Path.read_text

    def write(version):
        for key in ("id", "key"):
            (secret / key).write_text(f"{version}-{key}")

    def read_and_renew(file, encoding):
        value = read_text(file, encoding)
        write("new")
        return value

    write("old")
    access = SourceAccess(parse(PolicySpec, sized(9999)["spec"]), tmp_path)
    credential = parse(Credential, {"prefix": "https://origin.example", "secretName": "site", "paths": ["/"]})
    with monkeypatch.context() as patch:
        patch.setattr(Path, "read_text", read_and_renew)
        assert access.secrets(credential.secret_name, ("id", "key")) == {"id": "new-id", "key": "new-key"}
    write("newest")
    monkeypatch.setattr(time, "monotonic", lambda: math.inf)
    assert access.secrets(credential.secret_name, ("id", "key")) == {"id": "newest-id", "key": "newest-key"}
    assert access.without_secrets("old-id new-key") == "[secret] [secret]"


def test_a_credential_that_is_withdrawn_is_not_used_again(fetching, https):
    server = https()
    stage = fetching(f"{server.url}/private/files/9/x", {"prefix": server.url})
    stage.scan()
    stage.keep_pins()
    stage.scan()
    stage.run_pass()
    (run,) = [run for run in stage.run_pass().running if run.kind == RunKind.FETCH]
    withdrawn = sized(9999, allowedSources=[server.url]), stage.manifests[1]
    assert stage.carry_out(run.id, before={NextTransfers: lambda: stage.govern(*withdrawn)}).interrupted
    assert server.requests == []


def in_bucket(s3, **changes):
    return {"prefix": "s3://cold", "endpoint": s3.endpoint, **changes}


@pytest.mark.parametrize(("key", "spelled"), [("plain", "plain"), ("a b+ü?#%41", "a%20b+%C3%BC%3F%23%2541")])
def test_an_object_comes_from_a_bucket(fetching, s3, key, spelled):
    folder = s3.put("objects", {key: origin.content(MI)})
    assert fetched(fetching(f"{folder}/{spelled}", in_bucket(s3), secret=KEYS)) == origin.content(MI)


def test_a_public_bucket_is_read_with_no_keys_whatever_the_environment_has(fetching, s3, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "ambient")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "ambient")
    source = s3.put("open", {"x": b"free"}, "public") + "/x"
    assert fetched(fetching(source, in_bucket(s3, prefix="s3://public", secretName=None))) == b"free"


@pytest.mark.parametrize(
    ("key", "secret", "changes", "cause"),
    [
        ("absent", KEYS, {}, "answered 404 NoSuchKey"),
        ("ready", KEYS | {"AWS_SECRET_ACCESS_KEY": "wr0ng"}, {}, "403 SignatureDoesNotMatch"),
        ("ready", {"token": "wr0ng"}, {}, "the Secret site is missing, or has no AWS_ACCESS_KEY_ID"),
        ("ready", KEYS, {"secretName": None}, "403 AccessDenied: Access Denied; no credential was sent"),
        ("ready", KEYS, {"prefix": "s3://other"}, "add its prefix and endpoint to sources.credentials"),
        ("%FF", KEYS, {}, "names no object"),
    ],
)
def test_a_fetch_from_a_bucket_fails_with_its_cause(fetching, s3, key, secret, changes, cause):
    stage = fetching("s3://cold/" + key, in_bucket(s3), secret=secret)
    settings = stage.manifests[0]
    settings["spec"]["sources"]["credentials"][0] |= changes
    pins = stage.pins
    stage.govern(settings)
    stage.pins = pins
    assert cause in fetched(stage)


def test_an_endpoint_that_is_not_trusted_is_told_so(fetching, https):
    credential = {"prefix": "s3://cold", "endpoint": https().url}
    stage = fetching("s3://cold/x", credential, secret=KEYS, caConfigMap=None)
    assert f"{credential['endpoint']}/cold/x is not trusted" in fetched(stage)
    stage.govern(stage.manifests[0], pin("work", paths=[{"path": "/astro/folder", "source": "s3://cold/x"}]))
    assert "the endpoint of s3://cold/x is not trusted" in fetched(stage)


def test_s3_trusts_the_private_ca(fetching, https):
    server = https()  # it has the same paths as a bucket named files
    stage = fetching("s3://files/9/x", {"prefix": "s3://files", "endpoint": server.url}, secret=KEYS)
    assert fetched(stage) == origin.content(9)


def test_s3_goes_through_the_policys_proxy(fetching, server):
    credential = {"prefix": "s3://files", "endpoint": "http://localhost:1"}
    assert fetched(fetching("s3://files/9/x", credential, secret=KEYS, proxy=server.url)) == origin.content(9)
    assert server.requests == [("http://localhost:1/files/9/x", 0)]


@pytest.mark.parametrize("is_replaced", [False, True])
def test_an_object_is_resumed_unless_it_was_replaced(fetching, s3, is_replaced):
    folder = s3.put(f"resumed-{is_replaced}", {"x": origin.content(MI)})
    stage = fetching(f"{folder}/x", in_bucket(s3), secret=KEYS)
    cut_off(stage).write_bytes(b"begun")
    if is_replaced:
        s3.put(f"resumed-{is_replaced}", {"x": b"the second version"})
    assert fetched(stage) == (b"the second version" if is_replaced else b"begun" + origin.content(MI)[5:])


def test_a_file_comes_from_xrootd_and_is_resumed(fetching, xrootd):
    xrootd.serve("origin", 1094, {"/data/a b%41": origin.content(9 * MI)})
    stage = fetching("root://127.0.0.1//data/a%20b%2541")
    xrootd.call(lambda: cut_off(stage)).write_bytes(b"begun")
    assert xrootd.call(lambda: fetched(stage)) == b"begun" + origin.content(9 * MI)[5:]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("root://127.0.0.1//absent", "no such file or directory"),
        ("root://127.0.0.1//data", "is a directory"),
        ("root://127.0.0.1:1//data/x", "gave up after 2 attempts: root://127.0.0.1:1//data/x answered: Connection"),
    ],
)
def test_a_fetch_from_xrootd_fails_with_its_cause(fetching, xrootd, monkeypatch, source, cause):
    monkeypatch.setattr(transfer, "_PAUSES_SECONDS", (0,))
    xrootd.serve("origin", 1094, {"/data/x": b"x"})
    assert cause in xrootd.call(lambda: fetched(fetching(source)))


@pytest.mark.parametrize("is_allowed", [True, False])
def test_an_xrootd_redirect_is_checked(fetching, xrootd, is_allowed):
    xrootd.serve("origin", 1095, {"/data/x": b"x"})
    xrootd.serve("front", 1094, {}, "xrootd.redirect 127.0.0.1:1095 /data\n")
    stage = fetching("root://127.0.0.1//data/x", allowed=["root://127.0.0.1:1095//data"] * is_allowed)
    refusal = "redirects to root://127.0.0.1:1095//data/x, which does not match the policy's allowedSources"
    result = xrootd.call(lambda: fetched(stage))
    assert result == b"x" if is_allowed else refusal in result


@pytest.mark.parametrize(
    ("path", "has_ca", "cause"),
    [("/data", True, ""), ("/other", True, "check the Secret site"), ("/data", False, "sources.caConfigMap")],
)
def test_xrootd_gets_its_token_over_tls(fetching, xrootd, path, has_ca, cause):
    key, top = os.urandom(48), xrootd.top
    for name, content in (TLS | {"macaroons": base64.b64encode(key) + b"\n", "rights": b"u nobody /none r\n"}).items():
        (top / name).write_bytes(content)
        (top / name).chmod(0o400)
    settings = (
        f"xrd.tls {top}/tls.crt {top}/tls.key\nxrd.tlsca noverify\nxrootd.tls all\nall.sitename site\nofs.authorize\n"
        f"ofs.authlib libXrdMacaroons.so\nacc.authdb {top}/rights\nmacaroons.secretkey {top}/macaroons\n"
    )
    xrootd.serve("origin", 1094, {"/data/x": b"x"}, settings)
    secret = {"token": macaroon(key, "site", path)}
    ca = "site-ca" if has_ca else None
    stage = fetching("roots://127.0.0.1//data/x", {"prefix": "roots://127.0.0.1"}, secret=secret, caConfigMap=ca)
    result = xrootd.call(lambda: fetched(stage))
    assert cause in result if cause else result == b"x"
