"""A pod, with only the fields that we use."""

from pydantic import Field

from lotkeeper.jsontypes import Json
from lotkeeper.kube.objects import KubeCondition, KubeModel, ObjectMeta

_ORDINARY_WAITS = ("ContainerCreating", "PodInitializing")


class SecurityContext(KubeModel):
    """Of a pod or of a container."""

    run_as_user: int | None = None
    run_as_group: int | None = None
    fs_group: int | None = None
    supplemental_groups: tuple[int, ...] = ()
    se_linux_options: Json | None = None  # only passed on
    se_linux_change_policy: str | None = None

    def overridden_by(self, other: "SecurityContext") -> "SecurityContext":
        return self.model_copy(update=other.model_dump(exclude_unset=True))


class VolumeMount(KubeModel):
    name: str
    mount_path: str
    sub_path: str = ""
    sub_path_expr: str = ""
    read_only: bool = False


class Container(KubeModel):
    name: str
    image: str = ""
    image_pull_policy: str | None = None
    security_context: SecurityContext = Field(default_factory=SecurityContext)
    volume_mounts: tuple[VolumeMount, ...] = ()


class ClaimReference(KubeModel):
    claim_name: str


class PodVolume(KubeModel):
    name: str
    persistent_volume_claim: ClaimReference | None = None
    ephemeral: Json | None = None


class SchedulingGate(KubeModel):
    name: str


class PodSpec(KubeModel):
    node_name: str | None = None
    scheduling_gates: tuple[SchedulingGate, ...] = ()
    affinity: Json = Field(default_factory=dict)
    init_containers: tuple[Container, ...] = ()
    security_context: SecurityContext = Field(default_factory=SecurityContext)
    tolerations: tuple[Json, ...] = ()  # only passed on
    containers: tuple[Container, ...] = ()
    image_pull_secrets: tuple[Json, ...] = ()  # only passed on
    volumes: tuple[PodVolume, ...] = ()


class LinuxUser(KubeModel):
    uid: int | None = None
    gid: int | None = None
    supplemental_groups: tuple[int, ...] = ()


class ContainerUser(KubeModel):
    linux: LinuxUser = Field(default_factory=LinuxUser)


class ContainerState(KubeModel):
    reason: str = ""
    message: str = ""
    exit_code: int | None = None


class ContainerStatus(KubeModel):
    name: str
    user: ContainerUser = Field(default_factory=ContainerUser)
    state: dict[str, ContainerState] = Field(default_factory=dict)  # by waiting, running or terminated


class PodStatus(KubeModel):
    phase: str = ""
    reason: str = ""
    message: str = ""
    conditions: tuple[KubeCondition, ...] = ()
    container_statuses: tuple[ContainerStatus, ...] = ()


class Pod(KubeModel):
    metadata: ObjectMeta
    spec: PodSpec
    status: PodStatus = Field(default_factory=PodStatus)

    @property
    def is_placed(self) -> bool:
        return self.spec.node_name is not None and self.status.phase in ("Pending", "Running")

    @property
    def unschedulable(self) -> KubeCondition | None:
        """The scheduler's condition, if it has found no node."""
        return next((each for each in self.status.conditions if each.reason == "Unschedulable"), None)

    @property
    def is_unattended(self) -> bool:
        """Whether its node has never told of it, or Kubernetes no longer believes what the node last told."""
        status = self.status
        is_ready = any(each.type == "Ready" and each.status == "True" for each in status.conditions)
        return self.is_placed and not is_ready and all("running" in each.state for each in status.container_statuses)

    @property
    def was_lost(self) -> bool:
        """Whether its node no longer has one of its containers, as after a restart."""
        states = (state for container in self.status.container_statuses for state in container.state.values())
        return any(state.reason in ("Unknown", "ContainerStatusUnknown") for state in states)

    @property
    def trouble(self) -> str:
        """Why it does not start, or has failed. Empty if it does not say."""
        status = self.status
        troubles = [ContainerState(reason=status.reason, message=status.message)]
        if condition := self.unschedulable:
            troubles.append(ContainerState(reason=condition.reason, message=condition.message))
        for container in status.container_statuses:
            troubles += [state for state in container.state.values() if state.exit_code != 0]
        for trouble in troubles:
            if trouble.reason and trouble.reason not in _ORDINARY_WAITS:
                code = "" if trouble.exit_code is None else f" (exit code {trouble.exit_code})"
                _, _, last_line = trouble.message.strip().rpartition("\n")
                return f"{trouble.reason}{code}: {last_line[-500:]}".rstrip(": ")
        return ""

    def claim_of(self, volume: PodVolume) -> str | None:
        if volume.ephemeral is not None:
            return f"{self.metadata.name}-{volume.name}"
        return volume.persistent_volume_claim.claim_name if volume.persistent_volume_claim else None
