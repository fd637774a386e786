"""How the operator knows a session's pods: by a label, and by what its webhook has written on them."""

from typing import Self

from pydantic import ValidationError

from lotkeeper.kube.objects import KubeModel
from lotkeeper.lots.model import fingerprint
from lotkeeper.manifests.fields import GROUP
from lotkeeper.manifests.pin import PinSpec
from lotkeeper.manifests.policy import PolicySpec

PIN_LABEL = f"{GROUP}/pin"
GATE = f"{GROUP}/pin"
CONDITION = f"{GROUP}/PinReady"
MOUNTED_ANNOTATION = f"{GROUP}/mounted"


class Mounted(KubeModel):
    """What a pod was given when it was made."""

    pin: str
    claim: str | None = None  # None for a pin that has no mounts
    digest: str = ""

    @classmethod
    def of(cls, pin: str, spec: PinSpec, policy: PolicySpec, claim: str | None) -> Self:
        if not (mounts := spec.mounts()):
            return cls(pin=pin)
        return cls(pin=pin, claim=claim, digest=fingerprint((policy.volumes.sub_path, [each[:2] for each in mounts])))

    @classmethod
    def read(cls, annotations: dict[str, str]) -> Self | None:
        try:
            return cls.model_validate_json(annotations.get(MOUNTED_ANNOTATION, ""))
        except ValidationError:
            return None

    def text(self) -> str:
        return self.model_dump_json(exclude_defaults=True)
