"""A purge's dealings with the policy's other volumes, whose usage counts against the same quotas."""

import time
from collections.abc import Sequence

from lotkeeper.lots.plan import Planner
from lotkeeper.protocol import AskTurn, AwaitCounts, Elsewhere, PurgeGoal
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.run import VolumeRun

_PAUSE_SECONDS = 0.25


class OtherVolumes:
    def __init__(self, run: VolumeRun) -> None:
        self.usage = Elsewhere()
        self._run = run
        self._basis = ""  # empty where there are none
        self._has_awaited_all = False

    @property
    def could_be_counted(self) -> bool:
        return self.usage.has_old_figures and not self._has_awaited_all

    def go_by(self, goal: PurgeGoal) -> None:
        self.usage = goal.elsewhere
        self._basis = goal.basis

    def await_counts(self, lots: list[str] | None = None) -> None:
        """Of the volumes that bear on these lots, or of all. One that cannot be counted is not waited for."""
        while self.could_be_counted and not self._run.coordinator.ask(AwaitCounts(lots)):
            self._wait("waiting for the other volumes to be counted")
        self._has_awaited_all |= lots is None

    def await_turn(self, planner: Planner[File] | None = None, after_counts_for: Sequence[str] = ()) -> None:
        """The turn to choose a batch. It tells the planner what the others have taken, or have been found to hold."""
        if not self._basis:
            return
        while not (turn := self._run.coordinator.ask(AskTurn(self._basis, list(after_counts_for)))).granted:
            self._wait("waiting for the other volumes")
        self._basis = turn.basis
        if turn.elsewhere:
            self.usage = turn.elsewhere
            if planner:
                planner.go_by(turn.elsewhere.certain, turn.elsewhere.presumed)

    def _wait(self, activity: str) -> None:
        self._run.progress(activity)
        time.sleep(_PAUSE_SECONDS)
