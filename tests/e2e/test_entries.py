"""The examples for model and build caches, on claims that the real tools have filled."""

from contextlib import closing

import pytest
import yaml

from tests import tools
from tests.builders import ROOT, eventually, lot
from tests.e2e.nodes import on_kind
from tests.e2e.space import give_to_the_cache

pytestmark = on_kind


@pytest.fixture
def tool_of(tmp_path):
    with closing(tools.Origin(tmp_path)) as origin:
        yield lambda kind, cache: kind(cache, origin, tmp_path)


def apply_example(space, name, top, percent):
    """With its gibibytes as kibibytes, a short grace, and a capacity of which the files take that much."""
    give_to_the_cache(top)
    policy, *lots = yaml.safe_load_all((ROOT / "examples" / name / "lots.yaml").read_text().replace("Gi}", "Ki}"))
    used = sum(path.lstat().st_blocks * 512 for path in top.rglob("*") if path.is_symlink() or path.is_file())
    policy["spec"]["volumes"]["capacity"] = used * 100 // percent
    policy["spec"]["purge"] = policy["spec"].get("purge", {}) | {"grace": "1s", "suspend": True}
    space.settle(policy, *lots)
    del policy["spec"]["purge"]["suspend"]
    space.apply(policy)


def finished_purge(space, policy):
    return eventually(lambda: [run for run in space.purges(policy) if run["state"] == "Succeeded" and run["entries"]])[
        0
    ]


def test_a_shared_hugging_face_cache_with_a_lot_for_each_organisation(space, tool_of):
    top = space.shared_cache("models")
    hub = tool_of(tools.HuggingFace, top / "hub")
    models = ["speech/old", "speech/older", "vision/one", "vision/two", "vision/three", "others/any"]
    hub.fill(*models)
    hub.use("vision/one", offline=True)
    apply_example(space, "huggingface", top, 100)

    taken = {entry["path"]: entry["lot"] for entry in finished_purge(space, "hub")["entries"]}
    assert taken == {"/models--vision--two/": "vision", "/models--others--any/": "default"}
    assert hub.listed() == ["speech/old", "speech/older", "vision/one", "vision/three"]
    told = space.lotkeeper("why", "/models--vision--two/refs/main").stdout
    assert "with all of the Hugging Face repository /models--vision--two/" in told
    hub.use("vision/one", offline=True)
    hub.use("vision/two")

    space.expect("LotPolicy", "hub", "EntryProblem", "False")
    space.settle(lot("inside", "speech", paths=["/models--speech--old/blobs"], policy="hub"))
    space.ask("/runs", {"action": "scan"}, policy="hub")
    assert "inside gets no guarantee" in space.expect("LotPolicy", "hub", "EntryProblem", reason="ClaimInside")
    starred = lot("starred", policy="hub") | {"spec": {"policy": "hub", "paths": [{"path": "/models--x--*"}]}}
    assert "with prefix: true" in space.apply(starred).stderr


def test_a_ci_volume_with_go_cargo_and_uv(space, tool_of):
    top = space.shared_cache("ci")
    go, cargo, uv = (tool_of(kind, top / kind.__name__.lower()) for kind in (tools.Go, tools.Cargo, tools.Uv))
    for tool in (go, cargo, uv):
        tool.fill("first", "second")
    give_to_the_cache(top)
    for tool in (go, cargo, uv):
        tool.use("first", offline=True)
    apply_example(space, "ci-volume", top, 200)

    assert {entry["lot"] for entry in finished_purge(space, "ci")["entries"]} == {"go", "cargo", "uv"}
    for tool in (go, cargo, uv):
        assert tool.holding("first", "second") == ["first"]
        tool.use("first")
        tool.use("second")
    assert not list(top.rglob("*.removing"))
