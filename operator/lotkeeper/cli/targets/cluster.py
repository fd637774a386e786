"""A policy on a cluster. Its lots come from their status, and the rest from the operator's API."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

from lotkeeper.answers.files import Explanation
from lotkeeper.answers.holds import PinSummary
from lotkeeper.answers.runs import RunInfo
from lotkeeper.cli.options import TargetOptions
from lotkeeper.cli.output import note
from lotkeeper.cli.targets.base import Remaining, Scanned, choose_policy
from lotkeeper.cli.targets.connection import Connection
from lotkeeper.cli.targets.paths import absolute_path
from lotkeeper.client.api import policy_route, with_query
from lotkeeper.client.routes import PolicyApi, RunAction, RunOptions
from lotkeeper.errors import ApiError, UserError
from lotkeeper.kube.objects import StoredObject
from lotkeeper.lots.model import Phase
from lotkeeper.lots.usage import Ledger, Tally
from lotkeeper.lots.violations import list_names
from lotkeeper.manifests.bundle import Cache
from lotkeeper.manifests.documents import Document
from lotkeeper.manifests.lot import LotSpec
from lotkeeper.manifests.parsing import parse
from lotkeeper.manifests.policy import PolicySpec
from lotkeeper.manifests.status import LotStatus, PinStatus, PolicyStatus


class ProxiedApi(PolicyApi):
    """Through the API server's proxy, to the Service that the policy's status names."""

    def __init__(self, connection: Connection, policy: StoredObject) -> None:
        self._connection = connection
        self._service = PolicyStatus.model_validate(policy.status).api
        self._prefix = policy_route(connection.namespace, policy.metadata.name)

    def request(self, method: str, route: str, query: Mapping[str, object] | None = None, body: object = None) -> Any:
        return self._connection.operator(self._service, method, with_query(self._prefix + route, query), body)


class ClusterTarget:
    def __init__(self, options: TargetOptions) -> None:
        self._volume = options.volume
        self._connection = Connection(options)
        policies = list(self._connection.items("lotpolicies"))
        names = [policy.metadata.name for policy in policies]
        self._policy = policies[choose_policy(names, options.policy, f"in the namespace {self._connection.namespace}")]
        self._own_usage: dict[str, Tally] = {}  # by lot, once `cache` has read them
        self.api = ProxiedApi(self._connection, self._policy)

    @cached_property
    def cache(self) -> Cache:
        cache = Cache(
            self._connection.namespace, self._policy.metadata.name, parse(PolicySpec, self._policy.spec, "spec")
        )
        waiting = []
        for stored in self._connection.items("lots"):
            if stored.spec.get("policy") != cache.name:
                continue
            name = stored.metadata.name
            status = LotStatus.model_validate(stored.status)
            if status.accepted_spec != stored.spec:
                waiting.append(name)
            if status.accepted_spec is None:
                continue
            lot = parse(LotSpec, status.accepted_spec).to_lot(name)
            cache.lots[name] = replace(lot, reclaimed=status.phase == Phase.RECLAIMED)
            cache.documents["Lot", name] = Document({"metadata": {"annotations": stored.metadata.annotations}})
            if status.usage:
                self._own_usage[name] = status.usage.self.tally()
        if waiting:
            note(f"note: the latest spec of {list_names(waiting)} is not accepted; see `kubectl describe lot`")
        return cache

    def cache_path(self, text: str, *, deletes: bool = False) -> str:
        return absolute_path(text)

    def ledger(self, at: int) -> Ledger:
        tree = self.cache.tree()
        own = dict(self._own_usage)
        if unclaimed := PolicyStatus.model_validate(self._policy.status).default_lot_usage:
            own.setdefault(tree.rules.default_lot, unclaimed.tally())
        return Ledger(tree, own)

    def scan(self, at: int | None) -> Scanned:
        for run in self.run("scan", at=at):
            if not run.succeeded:
                raise UserError(f"{run.volume}: {run.message}")
        own = {lot.name: lot.usage.self.tally() for lot in self.api.list_lots().lots}
        ledger = Ledger(self.cache.tree(), own)
        return Scanned.of(ledger, self.api.list_volumes())

    def run(self, action: RunAction, **options: Unpack[RunOptions]) -> list[RunInfo]:
        return [self.await_run(number) for number in self.api.add_runs(action, self._volume, **options).runs]

    def await_run(self, number: int) -> RunInfo:
        shown = ""
        while not (run := self.api.get_run(number)).end_time:
            progress = f"{run.volume}: run {number}: {run.activity or run.state.lower()}"
            if progress != shown:
                note(progress)
                shown = progress
            time.sleep(0.5)
        return run

    def why(self, path: str, at: int | None) -> Explanation:
        return self.api.get_explanation(path, at)

    def remaining(self, path: str, at: int | None, limit: int) -> Remaining:
        return Remaining(self.why(path, at).present)

    def pins(self) -> list[PinSummary]:
        try:
            found = list(self._connection.items("lotpins"))
        except ApiError as error:
            if error.status != 403:
                raise
            note("note: the pins are left out, since you may not list LotPins")
            return []
        return [_pin_summary(pin) for pin in found if pin.spec.get("policy") == self._policy.metadata.name]


def _pin_summary(pin: StoredObject) -> PinSummary:
    """It does not parse the spec, since a pin that is invalid is shown too."""
    status = PinStatus.model_validate(pin.status)
    ready = status.condition("Ready")
    return PinSummary(
        name=pin.metadata.name,
        paths=[item["path"] for field in ("paths", "files") for item in pin.spec.get(field, ())],
        ready=bool(ready and ready.status == "True"),
        reason=ready.reason if ready else "Pending",
        message=ready.message if ready else "the operator has not looked at it yet",
        pods=status.pods or 0,
        held_bytes=status.held_bytes,
        expiration_time=status.expiration_time,
    )
