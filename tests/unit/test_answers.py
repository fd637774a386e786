"""The JSON of every route and verb, against the keys and types that programs rely on (answers.yaml)."""

import asyncio
import json
import re

import pytest
import yaml

from lotkeeper.api.routes import ROUTES
from lotkeeper.api.routing import POLICY_PREFIX, Call
from lotkeeper.keeper.usage.cache import UsageCache
from lotkeeper.manifests.parsing import parse
from tests.builders import ROOT, lot, pin
from tests.unit.copying import copying, mirrored
from tests.unit.folder import blocks, cli, sized
from tests.unit.plans import batch, dry_run
from tests.unit.stage import ADMINISTRATOR, TWO

RELEASED = yaml.safe_load((ROOT / "tests/unit/answers.yaml").read_text())
ORIGINS = {"allowedSources": ["file:///"], "origins": [{"path": "/a/remote", "url": "file:///a"}]}
MANIFESTS = [
    sized(10, inventory={"enabled": True}, **ORIGINS),
    lot("top", dedicated=blocks(8), life=(-30_000, 1)),
    lot("a", "top", paths=["/a"], dedicated=blocks(4), life=(-30_000, 1)),
    pin("work", files=[{"path": "/a/009"}]),
]
ODD_NAME = "/a/d/caf\udce9"  # which is not UTF-8


def shape(value):
    """As text, since the order of the keys counts too. A list has the shapes of its items, each once."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {shape(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(sorted(set(map(shape, value)))) + "]"
    return "null" if value is None else type(value).__name__


def released(group):
    def expanded(text):
        return re.sub(r"\$(\w+)", lambda part: expanded(RELEASED["parts"][part[1]]), text)

    return {title: expanded(text) for title, text in RELEASED[group].items()}


def fill(folder):
    folder.fill("/a", 10)
    folder.write(ODD_NAME, age=9999)
    folder.write("/a/d/kept", age=1000)


def test_every_route_answers_as_it_was_released(stage_of):
    stage, answers = stage_of(*MANIFESTS), {}

    def ask(method, path, names=(), title="", /, **given):
        route = next(route for route in ROUTES if (route.method, route.path) == (method, POLICY_PREFIX + path))
        call = Call(stage.database, UsageCache(), stage.snapshot, ADMINISTRATOR, dict(names))
        answer = json.loads(json.dumps(asyncio.run(route.handle(call, parse(route.input, given)))))
        answers[f"{method} {path}{title}"] = answer
        return answer

    fill(stage.folder)
    ask("GET", "/volumes", {}, " before a scan")
    stage.settle()
    purge = {"run": str(ask("GET", "/runs")["runs"][-1]["run"])}
    assert ask("GET", "/runs/{run}/files", purge)["files"][0]["path"] == ODD_NAME
    ask("GET", "/runs/{run}", purge)
    ask("GET", "/runs/{run}/plan", {"run": str(dry_run(stage, batch(1, "/a/008")))})
    stage.folder.write("/a/unknown", size=0)
    validation = {"run": str(*ask("POST", "/runs", action="validate")["runs"])}
    ask("GET", "/runs/{run}", validation, " of a queued validation")
    stage.settle()
    ask("GET", "/runs/{run}", validation, " of a validation")
    lock = {"lock": ask("POST", "/locks", path="/a/remote/008")["id"]}
    ask("POST", "/locks", {}, " without a fetch", path="/a/008")
    for path in ("/lots", "/pins", "/locks", "/transfers", "/copies"):
        ask("GET", path)
    ask("GET", "/pins/{pin}/objects", {"pin": "work"}, recursive=True)
    for path in ("/lots/{lot}", "/lots/{lot}/capacity", "/lots/{lot}/history"):
        ask("GET", path, {"lot": "a"})
    for path in ("/owner", "/room", "/why", "/locate"):
        ask("GET", path, path="/a/009")
    assert ask("GET", "/why", {}, " of a deleted file", path=ODD_NAME)["path"] == ODD_NAME
    ask("GET", "/du", path="/a")
    ask("GET", "/past", limit="dedicated")
    ask("GET", "/volumes", days=1)
    ask("POST", "/volumes/{volume}/reports", {"volume": "cache-0"}, id="first")
    for method in ("GET", "PUT", "DELETE"):
        ask(method, "/locks/{lock}", lock)

    others = (route for route in ROUTES if route.name not in RELEASED["peers"])
    assert {f"{route.method} {route.path.removeprefix(POLICY_PREFIX)}" for route in others} <= answers.keys()
    assert {title: shape(answer) for title, answer in answers.items()} == released("routes")


def test_the_answer_about_short_files_is_as_it_was_released(stage_of):
    stage = stage_of(copying(), mirrored(), volumes=TWO)
    stage.come_to_rest()
    stage.folder.write("/a/f"), stage.scan(), stage.review()
    route = next(route for route in ROUTES if route.path == f"{POLICY_PREFIX}/copies")
    call = Call(stage.database, UsageCache(), stage.snapshot, ADMINISTRATOR, {})
    assert shape(asyncio.run(route.handle(call, parse(route.input, {})))) == released("copies")["short"]


def ask_about_peers(world, west, apis):
    """Through the API of each, by the names of the methods."""
    west.folder.write("/f"), west.folder.entry("/entry", 0), west.scan(), world.harvest()
    of_the_world, of_the_west = apis
    return {
        "locate": of_the_world.locate("/f", for_write=True),
        "find_file": of_the_world.find_file("/f"),
        "list_peers": of_the_world.list_peers(),
        "add_harvests": of_the_world.add_harvests("west", compare=True),
        "get_inventory": of_the_west.get_inventory(),
        "list_inventory": of_the_west.list_inventory("cache-0", since=0),
        "list_digests": of_the_west.list_digests("cache-0", 250),
    }


def test_the_answers_about_peers_are_as_they_were_released(world, west):
    answers = ask_about_peers(world, west, (world.api, west.api))
    assert {name: shape(answer.to_json()) for name, answer in answers.items()} == released("peers")


def test_every_verb_prints_json_as_it_was_released(folder):
    folder.govern(*MANIFESTS)
    fill(folder)
    answers = {}
    for command in RELEASED["verbs"]:
        if command == "validate":
            folder.write("/a/unknown", size=0)
        answers[command] = shape(folder.cli(*command.split(), "-o", "json").json)
    assert answers == released("verbs")


@pytest.mark.parametrize(
    ("case", "text"),
    [
        ("valid", yaml.safe_dump_all([*MANIFESTS, lot("old", life=(-30_000, -29_999))])),
        ("invalid", yaml.safe_dump_all([*MANIFESTS, lot("b", "nobody")])),
        ("unreadable", "{"),
    ],
    ids=["valid", "invalid", "unreadable"],
)
def test_check_prints_json_as_it_was_released(folder, case, text):
    folder.manifests.write_text(text)
    assert shape(cli("check", "-f", folder.manifests, "-o", "json").json) == released("check")[case]
