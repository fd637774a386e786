"""A policy on a cluster. Its lots come from their status, and the rest from the operator's API."""

import time
from dataclasses import replace
from functools import cached_property
from urllib.parse import quote

from lotkeeper.cli.options import TargetOptions
from lotkeeper.cli.output import note
from lotkeeper.cli.targets.base import choose_policy
from lotkeeper.cli.targets.connection import Connection
from lotkeeper.client.api import policy_route, with_query
from lotkeeper.jsontypes import Json
from lotkeeper.lots.model import Phase
from lotkeeper.lots.usage import Ledger, Tally
from lotkeeper.lots.violations import list_names
from lotkeeper.manifests.bundle import Cache
from lotkeeper.manifests.documents import Document
from lotkeeper.manifests.lot import LotSpec
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.manifests.status import Used


class ClusterTarget:
    def __init__(self, options: TargetOptions) -> None:
        self._options, self._connection = options, Connection(options)
        policies = list(self._connection.items("lotpolicies"))
        names = [policy["metadata"]["name"] for policy in policies]
        position = choose_policy(names, options.policy, f"in the namespace {self._connection.namespace}")
        self._policy, self._name = policies[position], names[position]

    @cached_property
    def cache(self) -> Cache:
        cache = Cache(self._connection.namespace, self._name, parse(PolicySpec, self._policy["spec"], "spec"))
        waiting = []
        for body in self._connection.items("lots"):
            name, status = body["metadata"]["name"], body.get("status", {})
            if body["spec"]["policy"] != self._name:
                continue
            if status.get("acceptedSpec") != body["spec"]:
                waiting.append(name)
            if "acceptedSpec" in status:
                lot = parse(LotSpec, status["acceptedSpec"]).to_lot(name)
                cache.lots[name] = replace(lot, reclaimed=status["phase"] == Phase.RECLAIMED)
                cache.documents["Lot", name] = Document(body)
        if waiting:
            note(f"note: the latest spec of {list_names(waiting)} is not accepted; see `kubectl describe lot`")
        return cache

    def ledger(self, at: int) -> Ledger:
        statuses = {name: document.body["status"] for (_, name), document in self.cache.documents.items()}
        used = {name: status["usage"]["self"] for name, status in statuses.items() if "usage" in status}
        if unclaimed := self._policy.get("status", {}).get("defaultLotUsage"):
            used.setdefault(self.cache.policy.default_lot, unclaimed)
        return Ledger(self.cache.tree(), {name: Tally(**dict(parse(Used, figures))) for name, figures in used.items()})

    def _ask(self, method: str, route: str, body: object = None) -> Json:
        return self._connection.operator(
            self._policy, method, policy_route(self._connection.namespace, self._name) + route, body
        )

    def get(self, route: str, names: dict[str, object] | None = None, **query: object) -> Json:
        filled = route.format_map({key: quote(str(name), safe="") for key, name in (names or {}).items()})
        return self._ask("GET", with_query(filled, query))

    def run(self, action: str, **request: object) -> list[Json]:
        numbers = self._ask("POST", "/runs", {"action": action, "volume": self._options.volume, **request})["runs"]
        return [self._await(number) for number in numbers]

    def _await(self, number: int) -> Json:
        told = ""
        while not (run := self.get("/runs/{run}", {"run": number}))["endTime"]:
            if (news := f"{run['volume']}: run {number}: {run['activity'] or run['state'].lower()}") != told:
                note(told := news)
            time.sleep(0.5)
        return run

    def why(self, path: str, at: int | None) -> Json:
        return self.get("/why", path=path, at=at)
