"""A purge's dealings with the policy's other volumes, whose usage counts against the same quotas."""

import time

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

    def await_counts_and_turn(self, lots: list[str]) -> None:
        """Twice if need be: a purge that dies while this one waits for its turn leaves a volume to be counted anew."""
        self.await_counts(lots)
        if self.await_turn():
            self.await_counts(lots)
            self.await_turn()

    def await_turn(self, planner: Planner[File] | None = None) -> bool:
        """The turn to choose a batch. It tells the planner what the others have taken, or have been found to hold.

        Returns whether another purge had the turn.
        """
        if not self._basis:
            return False
        has_waited = False
        while not (turn := self._run.coordinator.ask(AskTurn(self._basis))).granted:
            self._wait("waiting for the other volumes")
            has_waited = True
        self._basis = turn.basis
        if turn.elsewhere:
            self.usage = turn.elsewhere
            if planner:
                planner.go_by(turn.elsewhere.certain, turn.elsewhere.presumed)
        return has_waited

    def _wait(self, activity: str) -> None:
        self._run.progress(activity)
        time.sleep(_PAUSE_SECONDS)
