"""The client's typed methods and the OpenAPI document, against the real handlers."""

import asyncio
import json

from jsonschema import validate

from lotkeeper.api.openapi import document
from lotkeeper.api.routes import ROUTES, find_route
from lotkeeper.api.routing import Call
from lotkeeper.client.routes import PolicyApi
from lotkeeper.keeper.usage.cache import UsageCache
from lotkeeper.manifests.parsing import parse
from tests.builders import day
from tests.unit.folder import BLOCK, blocks
from tests.unit.stage import ADMINISTRATOR
from tests.unit.test_answers import MANIFESTS, ODD_NAME, ask_about_peers, fill


class Handlers(PolicyApi):
    """Checks each answer against its schema in the OpenAPI document."""

    def __init__(self, stage):
        self._stage, self._document, self.asked = stage, document(), []

    def request(self, method, route, query=None, body=None):
        found, names = find_route(method, route)
        call = Call(self._stage.database, UsageCache(), self._stage.snapshot, ADMINISTRATOR, names)
        given = parse(found.input, body if found.takes_body else query or {})
        answer = json.loads(json.dumps(asyncio.run(found.handle(call, given))))
        operation = self._document["paths"][found.path][method.lower()]
        schema = operation["responses"]["302" if found.redirects else "200"]["content"]["application/json"]["schema"]
        validate(answer, schema | {"components": self._document["components"]})
        self.asked.append((operation["operationId"], found.answer))
        return answer


def test_each_route_has_a_method_that_returns_its_model(stage_of, world, west):
    stage = stage_of(*MANIFESTS)
    fill(stage.folder)
    stage.settle()
    api, called = Handlers(stage), set()

    def call(name, *arguments, **options):
        answer = getattr(api, name)(*arguments, **options)
        assert api.asked[-1] == (name, type(answer))
        called.add(name)
        return answer

    assert [lot.name for lot in call("list_lots").lots] == ["a", "default", "top"]
    assert call("get_lot", "a", at=day(5)).phase == "Expired"
    assert call("get_capacity", "top", end=day(0)).peak.dedicated == blocks(4)
    assert call("get_capacity", "top", start=day(5)).peak.dedicated == 0
    assert [sample.objects for sample in call("get_lot_history", "a", limit=1).samples] == [8]
    assert call("get_owner", ODD_NAME).lot == "a"
    assert call("get_room", "/a/x").bytes == 0
    assert call("list_past", "dedicated").lots == ["a"]
    assert call("list_volumes", days=1).volumes[0].history[-1].used_bytes == blocks(8)
    assert [call("add_report", "cache-0", {"id": "once"}).duplicate for _ in range(2)] == [False, True]
    (deletion,) = call("get_explanation", ODD_NAME).deletions
    assert deletion.run in [run.run for run in call("list_runs").runs]
    assert call("get_run", deletion.run).lots["a"].freed_objects == 4
    assert call("list_deleted_files", deletion.run).files[0].path == ODD_NAME
    assert [pin.holder for pin in call("list_pins").pins] == ["work"]
    assert [each.path for each in call("list_pin_objects", "work", "/a").objects] == ["/a/009"]
    assert [transfer.state for transfer in call("list_transfers").transfers] == ["Done"]
    assert call("list_copies").lots == []
    assert [copy.bytes for copy in call("locate", "/a/009").copies] == [BLOCK]
    assert call("get_folder_sizes", "/a").folders["/a/d"].objects == 1
    lock = call("add_lock", "/a/008", holder="reader", lease=5)
    assert call("get_lock", lock.id) == lock
    assert call("renew_lock", lock.id, lease=600).expiration_time > lock.expiration_time
    assert [each.holder for each in call("list_locks").locks] == ["reader"]
    call("release_lock", lock.id)
    assert api.list_locks().locks == []
    (plan,) = call("add_runs", "evict", path="/a", dry_run=True).runs
    assert (api.get_run(plan).kind, api.get_run(plan).dry_run) == ("evict", True)
    assert call("list_planned_files", plan, lot="a").planned_files == []
    apis = Handlers(world), Handlers(west)
    answers = ask_about_peers(world, west, apis)
    assert [*apis[0].asked, *apis[1].asked] == [(name, type(answer)) for name, answer in answers.items()]
    assert called | answers.keys() == {route.name for route in ROUTES}


def test_no_answer_is_described_as_just_an_object():
    schemas = document()["components"]["schemas"]
    assert [name for name, schema in schemas.items() if not schema["properties"]] == ["Released"]
    assert schemas["RoomInfo"]["properties"]["bytes"]["anyOf"] == [{"type": "integer"}, {"type": "null"}]
