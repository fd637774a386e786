"""Label selectors, as Kubernetes has them."""

from collections.abc import Mapping
from typing import Literal

from pydantic import Field

from lotkeeper.lots.copies import LabelTest
from lotkeeper.manifests.fields import Model, Text


class Requirement(Model):
    key: Text
    """The label."""
    operator: Literal["In", "NotIn", "Exists", "DoesNotExist"]
    """How the label relates to the values."""
    values: list[Text] = Field(default=[])
    """The values, for In and NotIn."""

    def test(self) -> LabelTest:
        values = tuple(self.values) if self.operator in ("In", "NotIn") else None
        return LabelTest(self.key, values, is_wanted=self.operator in ("In", "Exists"))


class LabelSelector(Model):
    match_labels: dict[Text, Text] = Field(default_factory=dict)
    """Labels that a volume must all have."""
    match_expressions: list[Requirement] = Field(default=[])
    """Requirements that a volume must all meet."""

    def tests(self) -> tuple[LabelTest, ...]:
        equal = (LabelTest(key, (value,), is_wanted=True) for key, value in sorted(self.match_labels.items()))
        return *equal, *(requirement.test() for requirement in self.match_expressions)

    def matches(self, labels: Mapping[str, str]) -> bool:
        return all(test.passes(labels) for test in self.tests())
