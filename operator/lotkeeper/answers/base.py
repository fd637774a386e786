"""The base of every answer."""

from pydantic import BaseModel, ConfigDict

from lotkeeper.jsontypes import Json
from lotkeeper.manifests.fields import Model


class Answer(BaseModel):
    """Sizes are bytes, times are RFC 3339, and a limit of null is unlimited.

    States, stages and kinds are plain text, and unknown keys are ignored, so that a client can read a later release.
    """

    model_config = Model.model_config | ConfigDict(validate_by_name=True, extra="ignore")

    def to_json(self) -> Json:
        """A field with a default is left out unless it was given."""
        return self.model_dump(exclude_unset=True)


class Redirect(Answer):
    """It is sent with the status 302, and its url as the Location."""

    url: str
