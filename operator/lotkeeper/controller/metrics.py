"""Prometheus metrics of what the operator does. No label takes a path or a user."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from lotkeeper.keeper.runs.lifecycle import RunState
from lotkeeper.lots.stages import Stage

REGISTRY = CollectorRegistry()
ProcessCollector(registry=REGISTRY)

POLICY_LABELS = ("namespace", "policy")
_LATENCIES = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)

LEADER = Gauge("lotkeeper_leader", "1 on the replica that leads", registry=REGISTRY)
CERTIFICATE_START = Gauge(
    "lotkeeper_certificate_start_timestamp_seconds", "When the certificate begins", registry=REGISTRY
)
CERTIFICATE_EXPIRY = Gauge(
    "lotkeeper_certificate_expiry_timestamp_seconds", "When the certificate ends", registry=REGISTRY
)
ADMISSIONS = Counter("lotkeeper_admissions", "Validated requests", ("kind", "result"), registry=REGISTRY)
ADMISSION_SECONDS = Histogram("lotkeeper_admission_seconds", "Time in a webhook", buckets=_LATENCIES, registry=REGISTRY)
API_REQUESTS = Counter("lotkeeper_api_requests", "Requests to the HTTP API", ("route", "code"), registry=REGISTRY)
PURGES = Counter("lotkeeper_purges", "Purges that ended", (*POLICY_LABELS, "state"), registry=REGISTRY)
PURGED_BYTES = Counter("lotkeeper_purged_bytes", "Bytes freed", (*POLICY_LABELS, "stage"), registry=REGISTRY)
PURGED_OBJECTS = Counter("lotkeeper_purged_objects", "Files deleted", (*POLICY_LABELS, "stage"), registry=REGISTRY)

_PURGE_COUNTERS = {
    PURGES: (RunState.SUCCEEDED, RunState.INTERRUPTED, RunState.FAILED, "DryRun"),
    PURGED_BYTES: tuple(Stage),
    PURGED_OBJECTS: tuple(Stage),
}


def start_counting_purges(namespace: str, policy: str) -> None:
    """At 0, since Prometheus sees no increase in the first value of a series."""
    for counter, values in _PURGE_COUNTERS.items():
        for value in values:
            counter.labels(namespace, policy, value)


def stop_counting_purges(namespace: str, policy: str) -> None:
    for counter in _PURGE_COUNTERS:
        counter.remove_by_labels({"namespace": namespace, "policy": policy})
