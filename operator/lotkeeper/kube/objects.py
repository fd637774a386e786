"""The objects that we read from Kubernetes, each with only the fields that we use."""

from datetime import datetime
from typing import Any

from pydantic import BaseModel, ConfigDict, Field, model_validator
from pydantic.alias_generators import to_camel

from lotkeeper.jsontypes import Json


class KubeModel(BaseModel):
    model_config = ConfigDict(
        alias_generator=to_camel, validate_by_name=True, coerce_numbers_to_str=True, frozen=True, defer_build=True
    )

    @model_validator(mode="before")
    @classmethod
    def _null_is_omitted(cls, data: Any) -> Any:
        """Go writes null for some empty lists, mappings and times."""
        if isinstance(data, dict) and None in data.values():
            return {key: value for key, value in data.items() if value is not None}
        return data


class ObjectMeta(KubeModel):
    namespace: str = ""
    name: str = ""
    uid: str = ""
    resource_version: str = ""
    generation: int = 0
    creation_timestamp: datetime | None = None
    deletion_timestamp: datetime | None = None
    labels: dict[str, str] = Field(default_factory=dict)
    annotations: dict[str, str] = Field(default_factory=dict)
    finalizers: tuple[str, ...] = ()

    @property
    def created(self) -> int:
        """In Unix milliseconds. 0 for an object that is not stored yet."""
        return round(self.creation_timestamp.timestamp() * 1000) if self.creation_timestamp else 0

    @property
    def deleting(self) -> bool:
        return self.deletion_timestamp is not None


class KubeObject(KubeModel):
    """Of any type. Whoever knows the type parses the spec, and can then say what is wrong with it."""

    metadata: ObjectMeta
    spec: Json = Field(default_factory=dict)


class StoredObject(KubeObject):
    kind: str = ""
    status: Json = Field(default_factory=dict)


class ListMeta(KubeModel):
    resource_version: str = ""
    continue_token: str = Field(default="", alias="continue")


class ListPage(KubeModel):
    metadata: ListMeta
    items: list[Json] = Field(default_factory=list)


class KubeCondition(KubeModel):
    type: str = ""
    status: str = ""
    reason: str = ""
    message: str = ""


class ClaimSpec(KubeModel):
    access_modes: tuple[str, ...] = ()
    volume_mode: str = "Filesystem"


class ClaimStatus(KubeModel):
    phase: str = ""
    capacity: dict[str, str] = Field(default_factory=dict)


class JobStatus(KubeModel):
    conditions: tuple[KubeCondition, ...] = ()


class Event(KubeModel):
    reason: str = ""
    message: str = ""


class LeaseSpec(KubeModel):
    holder_identity: str = ""


class Lease(KubeModel):
    metadata: ObjectMeta
    spec: LeaseSpec = Field(default_factory=LeaseSpec)


class Secret(KubeModel):
    data: dict[str, str] = Field(default_factory=dict)  # in base64


class WebhookClient(KubeModel):
    ca_bundle: str = ""


class Webhook(KubeModel):
    client_config: WebhookClient


class WebhookConfiguration(KubeModel):
    webhooks: tuple[Webhook, ...] = ()


class UserInfo(KubeModel):
    username: str = ""
    uid: str = ""
    groups: tuple[str, ...] = ()
    extra: dict[str, tuple[str, ...]] = Field(default_factory=dict)


class ReviewStatus(KubeModel):
    """Of a TokenReview or a SubjectAccessReview."""

    authenticated: bool = False
    user: UserInfo | None = None
    allowed: bool = False


class AuthReview(KubeModel):
    status: ReviewStatus


class IssuedToken(KubeModel):
    token: str


class TokenRequest(KubeModel):
    status: IssuedToken
