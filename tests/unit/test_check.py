"""`lotkeeper check` on manifests as people save and type them."""

import json

import pytest
import yaml

from lotkeeper.manifests.reader import MAX_BYTES
from tests.builders import ROOT, from_now, lot, policy
from tests.unit.folder import cli

TYPED = """\
# The physics cache
apiVersion: lotkeeper.io/v1alpha1
kind: LotPolicy
metadata: {name: cache}
spec:
  volumes: {claimNames: [cache-0]}
---
apiVersion: lotkeeper.io/v1alpha1
kind: Lot
metadata:
  name: astro
spec:
  policy: cache
  owner: 1234
  parents:
  paths:
    - path: /données
      recursive: no
  quota:
    dedicated: 1.5 TiB
  lifetime:
    creationTime: 2090-01-01
    expirationTime: 2090-07-01T00:00:00Z
    deletionTime: &end 3807907200000
"""
AS_DATA = json.loads(json.dumps(list(yaml.safe_load_all(TYPED)), default=lambda moment: moment.isoformat()))
FROM_KUBECTL = [
    doc
    | {
        "metadata": doc["metadata"] | {"uid": "1", "namespace": "x", "managedFields": [{"f:spec": {}}]},
        "status": {"x": 1},
    }
    for doc in AS_DATA
]


@pytest.fixture
def check(tmp_path):
    def run(content, *flags, verb="check"):
        (file := tmp_path / "lots.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return cli(verb, "-f", file, *flags)

    return run


@pytest.mark.parametrize(
    "content",
    [
        TYPED,
        *(TYPED.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32")),
        TYPED.replace("\n", "\r\n"),
        TYPED.replace("\n", "\r"),
        TYPED.replace("---\n", "---\n\n---\n# nothing\n---\n\ufeff") + "---\n\x1a",
        TYPED + "---\napiVersion: v1\nkind: Secret\n---\napiVersion: parking.example/v1\nkind: Lot\n---\nreplicas: 3\n",
        TYPED.replace("  quota:\n    dedicated: 1.5 TiB", "  quota: {<<: {dedicated: 1.5Ti}}"),
        json.dumps(AS_DATA, indent="\t"),
        "\n".join(map(json.dumps, AS_DATA)),
        json.dumps({"apiVersion": "v1", "kind": "List", "items": AS_DATA}),
        yaml.safe_dump(
            {"apiVersion": "v1", "kind": "List", "items": FROM_KUBECTL, "metadata": {"resourceVersion": ""}}
        ),
    ],
    ids=range(15),
)
def test_every_form_gives_the_same_lot(check, content):
    assert check(content) == (0, "valid: 1 LotPolicy, 1 Lot, 0 LotPin\n", "")
    astro = check(content, "-o", "json", verb="tree").json["lots"][0]
    assert (astro["owner"], astro["quota"]["dedicated"]) == ("1234", 3 * 2**39)
    assert astro["paths"] == [{"path": "/données", "recursive": False, "exclude": False}]
    assert list(astro["lifetime"].values()) == ["2090-01-01T00:00:00Z", "2090-07-01T00:00:00Z", "2090-09-01T00:00:00Z"]


@pytest.mark.parametrize(
    ("old", "new", "code", "told"),
    [
        (
            "dedicated:",
            "dedicatd:",
            1,
            "lots.yaml:20: Lot astro: [Invalid] spec.quota.dedicatd: there is no such field; did you mean dedicated?",
        ),
        (
            "recursive:",
            "Recursive:",
            1,
            ":18: Lot astro: [Invalid] spec.paths[0].Recursive: there is no such field; did you mean recursive?",
        ),
        (
            "  name: astro",
            "  name: astro\n  namspace: x",
            1,
            ":12: Lot astro: [Invalid] metadata.namspace: there is no such field; did you mean namespace?",
        ),
        ("  owner: 1234", "  owner: 1\n  owner: 2", 2, "lots.yaml:15: the key 'owner' is repeated (first on line 14)"),
        ("---\n", "", 2, "put --- between two documents"),
        ("1234", "no", 1, "put it in quotes"),
        ("1234", "0123", 1, "put it in quotes"),
        ("1234", "1.10", 1, "put it in quotes"),
        (
            "3807907200000",
            "3807907200",
            1,
            ":24: Lot astro: [Invalid] spec.lifetime.deletionTime: 3807907200 can only be seconds",
        ),
        ("kind: Lot\n", "kind: lot\n", 2, ":9: kind: 'lot' is not understood; did you mean Lot?"),
        ("kind: Lot\n", "Kind: Lot\n", 2, "exactly so"),
        (
            "---\napiVersion: lotkeeper.io/",
            "---\napiVersion: lotkeper.io/",
            2,
            ":8: a Lot needs `apiVersion: lotkeeper.io/v1alpha1`",
        ),
        ("v1alpha1", "v2", 1, "write lotkeeper.io/v1alpha1"),
        ("  policy: cache", "\tpolicy: cache", 2, ":13: this is not YAML or JSON"),
        ("  policy: cache", "\u00a0\u00a0policy: cache", 2, ":13: it is indented with the character U+00A0"),
        ("  policy: cache", "  policy:\u00a0cache", 2, "replace the no-break space"),
        ("# The physics cache", "```yaml", 2, "remove the Markdown fence"),
        ("policy: cache", "policy: cash", 1, "[PolicyNotFound]"),
        (
            "  volumes:",
            "  watermarks: {high: 92}\n  volumes:",
            1,
            "spec.watermarks.high: 92 could be a percentage or a size",
        ),
        ("{claimNames: [cache-0]}", "{selector: {}}", 1, "would purge every claim"),
    ],
)
def test_a_mistake_is_named_with_its_place_and_mend(check, old, new, code, told):
    ran = check(TYPED.replace(old, new))
    assert (ran.code, told in ran.out + ran.err) == (code, True), ran


@pytest.mark.parametrize(
    ("content", "told"),
    [
        (lambda: TYPED.encode("latin-1"), ":17: this is not UTF-8 text"),
        (
            lambda: "a0: &a0 [xxxxxxxx]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(20)),
            "aliases expanded",
        ),
        (lambda: "[" * 200, "nested more than 100 deep"),
        (lambda: b"#" * (MAX_BYTES + 1), "larger than 64 MiB"),
        (lambda: "just some words", "not a manifest"),
        (lambda: TYPED.replace("astro", "as\x01tro"), ":11: it holds a control character"),
    ],
)
def test_what_cannot_be_read(check, content, told):
    ran = check(content())
    assert (ran.code, told in ran.err) == (2, True), ran


def write(path, *manifests):
    path.parent.mkdir(exist_ok=True)
    path.write_text(yaml.safe_dump_all(manifests))
    return path


def test_folders_several_files_and_json_output(tmp_path):
    first = write(tmp_path / "a/policy.YML", policy(), lot("parent", dedicated=1))
    second = write(tmp_path / "b.yaml", lot("child", "parent", dedicated=2), lot("parent"))
    write(tmp_path / "a/.hidden.yaml", lot("parent")), (tmp_path / "a/README.md").write_text("words")
    ran = cli("check", "-f", first.parent, first, second, "-o", "json")
    found = {(each["name"], each["reason"], each["file"]) for each in ran.json["violations"]}
    assert ran.code == 1
    assert found >= {("child", "Axiom1", str(second)), ("parent", "Invalid", str(second))}
    assert cli("check", "-f", tmp_path / "absent").code == 2
    assert cli("check", "-f", ROOT / "examples").out == "valid: 11 LotPolicy, 23 Lot, 1 LotPin\n"


def test_against_judges_the_change(tmp_path):
    alive, life = policy(rules={"contraction": "Alive"}), (from_now(days=-1), 9)
    old = write(tmp_path / "old.yaml", alive, lot("a", dedicated=5, owner="ana"), lot("b", "a", dedicated=5, life=life))

    def reasons(*manifests, flags=()):
        ran = cli("check", "-f", write(tmp_path / "new.yaml", *manifests), "--against", old, *flags, "-o", "json")
        return [(each["name"], each["reason"]) for each in ran.json["violations"]]

    grown = lot("a", dedicated=9, owner="ana"), lot("b", "a", dedicated=9, life=life)
    assert reasons(alive, *grown) == []
    assert reasons(alive, *grown, flags=["--as", "ana"]) == [("a", "NotOwner")]
    assert reasons(alive, grown[0]) == [("b", "Contraction")]
    assert reasons(lot("b", "a", dedicated=4, life=life)) == [("b", "Contraction")]
    assert ("c", "Axiom2") in reasons(lot("c", "a", dedicated=1))
