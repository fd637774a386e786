"""The states of a run."""

import pytest

from lotkeeper.clock import clock
from lotkeeper.keeper.runs import lifecycle
from lotkeeper.protocol import Finish, GetOrder, Outcome, RunKind
from tests.unit.folder import sized


@pytest.mark.parametrize(
    ("outcome", "last_state"),
    [
        (Outcome(), "Succeeded"),
        (Outcome(interrupted=True), "Interrupted"),
        (Outcome(fault="ScanFailed", interrupted=True), "Failed"),
    ],
)
def test_a_run_goes_through_its_states_once(stage_of, outcome, last_state):
    stage = stage_of(sized(9))
    run = stage.begin(RunKind.SCAN)
    states = [stage.run_row(run).state]
    for request in (GetOrder(), GetOrder(), Finish(outcome), Finish(Outcome())):
        stage.ask(run, request)
        states.append(stage.run_row(run).state)
    assert states == ["Starting", "Running", "Running", last_state, last_state]
    with pytest.raises(RuntimeError, match=f"is {last_state}, and cannot become Starting"):
        lifecycle.start(stage.run_row(run), stage.volume_row(), clock())
