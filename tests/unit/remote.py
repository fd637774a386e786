"""Lets the CLI's cluster target talk to a Stage, through the API's own handlers."""

import asyncio
import json

from lotkeeper.api.routes import find_route
from lotkeeper.api.routing import Call
from lotkeeper.cli.targets import cluster
from lotkeeper.client.routes import PolicyApi
from lotkeeper.keeper.usage.cache import UsageCache
from lotkeeper.manifests.parsing import parse
from tests.unit.stage import ADMINISTRATOR


class StageApi(PolicyApi):
    """Carries out each run as soon as it has been asked for."""

    def __init__(self, stage):
        self._stage = stage

    def request(self, method, route, query=None, body=None):
        found, names = find_route(method, route)
        call = Call(self._stage.database, UsageCache(), self._stage.snapshot, ADMINISTRATOR, names)
        answer = asyncio.run(found.handle(call, parse(found.input, body if found.takes_body else dict(query or {}))))
        if (method, route) == ("POST", "/runs"):
            self._stage.settle()
        return json.loads(json.dumps(answer))


def on_cluster(stage, monkeypatch):
    """Make the verbs that are given no -f work on this stage."""

    def connect(target, options):
        target._volume = options.volume
        target.api = StageApi(stage)

    monkeypatch.setattr(cluster.ClusterTarget, "__init__", connect)
