"""Finds the pod that runs the cache on a claim. A Job takes its user, node and mount paths from there."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from lotkeeper.controller.job_identity import POLICY_LABEL
from lotkeeper.controller.session_identity import PIN_LABEL
from lotkeeper.kube.pods import Container, LinuxUser, Pod, VolumeMount
from lotkeeper.store.values import CachePod


class _Use(NamedTuple):
    """One mount of the claim."""

    pod: Pod
    container: Container
    mount: VolumeMount


class FoundCache(NamedTuple):
    pod: CachePod
    node: str | None  # where the claim is in use now
    is_running: bool  # whether `pod` is the cache itself, and not a memory or a guess


def find_cache_pod(pods: Iterable[Pod], claim: str, remembered: CachePod) -> FoundCache:
    """While the cache is stopped, the pod that it last had counts for more than one that only reads, or has ended."""
    uses = [use for pod in pods if POLICY_LABEL not in pod.metadata.labels for use in _uses_of(pod, claim)]
    reading_at = next((use.pod.spec.node_name for use in uses if use.pod.is_placed), None)
    # A session's pod tells where the claim is in use, but its user and its mount paths are not the cache's.
    uses = [use for use in uses if not (use.mount.read_only and PIN_LABEL in use.pod.metadata.labels)]
    if not uses:
        return FoundCache(remembered, reading_at, is_running=False)
    # The cache is the one that runs, writes, and was there first.
    pod, container, mount = min(
        uses, key=lambda use: (not use.pod.is_placed, use.mount.read_only, use.pod.metadata.created)
    )
    is_running = pod.is_placed and not mount.read_only
    described = _describe(pod, container, uses) if is_running or remembered == CachePod() else remembered
    return FoundCache(described, pod.spec.node_name if pod.is_placed else reading_at, is_running)


def claims_written_by(pod: Pod) -> frozenset[str]:
    claims = filter(None, map(pod.claim_of, pod.spec.volumes))
    return frozenset(claim for claim in claims if any(not use.mount.read_only for use in _uses_of(pod, claim)))


def claims_served_by(pod: Pod) -> frozenset[str]:
    """A server may mount one read-only. A session's pod serves nothing."""
    claims = filter(None, map(pod.claim_of, pod.spec.volumes))
    return frozenset() if PIN_LABEL in pod.metadata.labels else frozenset(claims)


def _describe(pod: Pod, container: Container, uses: list[_Use]) -> CachePod:
    security = pod.spec.security_context.overridden_by(container.security_context)
    actual = _actual_user(pod, container)
    groups = {*security.supplemental_groups, *actual.supplemental_groups, security.fs_group}
    # What a subPathExpr comes to is not known here, so links through it stay unresolved.
    mounts = {
        use.mount.mount_path.rstrip("/") or "/": "/" + use.mount.sub_path.strip("/")
        for use in uses
        if use.container is container and not use.mount.sub_path_expr
    }
    return CachePod(
        user=actual.uid if security.run_as_user is None else security.run_as_user,
        group=actual.gid if security.run_as_group is None else security.run_as_group,
        groups=tuple(sorted(group for group in groups if group)),
        tolerations=pod.spec.tolerations,
        mount_path=next((path for path, folder in mounts.items() if folder == "/"), None),
        sub_mounts=tuple((path, folder) for path, folder in mounts.items() if folder != "/"),
        se_linux=security.se_linux_options,
        se_linux_change_policy=security.se_linux_change_policy,
    )


def _uses_of(pod: Pod, claim: str) -> Iterator[_Use]:
    for volume in pod.spec.volumes:
        if pod.claim_of(volume) == claim:
            for container in pod.spec.containers:
                yield from (
                    _Use(pod, container, mount) for mount in container.volume_mounts if mount.name == volume.name
                )


def _actual_user(pod: Pod, container: Container) -> LinuxUser:
    """As the kubelet reports it, which also knows the image's own user."""
    statuses = (status for status in pod.status.container_statuses if status.name == container.name)
    return next((status.user.linux for status in statuses), LinuxUser())
