"""The answers that Pelican's lot engine gave to generated scenarios."""

import json
from datetime import datetime

import pytest

from lotkeeper import LotTree, Rejected
from tests.builders import shared_cases


def take(tree, step):
    when = {key: datetime.fromisoformat(step[key]) for key in ("at", "start", "end") if key in step}
    match step["do"]:
        case "apply" if step["refused"]:
            with pytest.raises(Rejected) as refusal:
                tree.apply(step["lot"])
            assert step["refused"] in [violation.reason for violation in refusal.value.violations]
        case "apply":
            tree.apply(step["lot"])
        case "capacity":
            capacity = tree.capacity(step["name"], when["start"], when["end"])
            assert capacity.available._asdict() == step["available"]
            assert {axis: getattr(capacity.peak, axis) for axis in step["peak"]} == step["peak"]
        case "set_usage":
            tree.set_usage(step["name"], bytes=step["bytes"], objects=step["objects"])
        case "usage":
            usage = tree.usage(step["name"])
            for part in ("self", "children"):
                assert {key: getattr(getattr(usage, part), key) for key in step[part]} == step[part]
        case "past":
            past = tree.past(step["limit"], at=when["at"], children=step["children"], hierarchical=step["hierarchical"])
            assert sorted(past) == sorted(step["lots"])
        case "lot_for":
            assert tree.lot_for(step["path"], at=when["at"]) == step["lot"]
        case unknown:
            pytest.fail(f"unknown step {unknown}")


def test_every_reference_answer_is_matched():
    files = sorted(shared_cases("reference").glob("*.jsonl"))
    assert files
    for file in files:
        for number, line in enumerate(file.read_text().splitlines(), 1):
            scenario = json.loads(line)
            tree = LotTree.from_manifests([scenario["policy"]])
            for step in scenario["steps"]:
                try:
                    take(tree, step)
                except BaseException as error:
                    error.add_note(f"{file.name}:{number}: {step}")
                    raise
