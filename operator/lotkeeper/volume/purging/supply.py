"""Hands the planner the candidates that can go."""

from lotkeeper.lots.overages import Overages
from lotkeeper.lots.protection import Protection
from lotkeeper.lots.stages import Stage
from lotkeeper.lots.usage import Tally
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.scanning.candidates import HALVES, Candidates, piles_of
from lotkeeper.volume.scanning.journals import Databases
from lotkeeper.volume.scanning.orphans import may_be_storage
from lotkeeper.volume.scanning.totals import ScanTotals


class CandidateSupply:
    """It passes over the closed lots and folders, which the purge adds to as it goes."""

    def __init__(
        self,
        candidates: Candidates,
        databases: Databases,
        totals: ScanTotals,
        protection: Protection,
        overages: Overages,
        closed_lots: set[str],
        closed_folders: set[str],
    ) -> None:
        self._candidates = candidates
        self._databases = databases
        self._totals = totals
        self._protection = protection
        self._overages = overages
        self._closed_lots = closed_lots
        self._closed_folders = closed_folders
        self._piles = {stage: piles_of(stage) for stage in Stage}

    def next_file(self, stage: Stage, lot: str) -> File | None:
        if lot in self._closed_lots:
            return None
        for pile in self._piles[stage]:
            for file in map(File._make, self._candidates.pile(pile, lot)):
                if file.folder in self._closed_folders:
                    self._candidates.note_waiting(file)
                    continue
                if pile == HALVES and may_be_storage(self._totals, file.name):
                    continue
                if file.facts:
                    return self._totals.shares.sized(file)
                others = [self._protection.place_of(name).lot for name in file.other_names]
                if not others or all(self._overages.may_lose_link(stage, other, lot) for other in others):
                    if not self._databases.paths or file.path not in self._databases.paths:
                        return file
                    if database := self._databases.with_journals(file):
                        return database
                else:
                    self._candidates.pass_over(file, lot)
        return None

    def postpone(self, lot: str, file: File) -> None:
        self._candidates.postpone(file, lot)

    def hand_back(self, lot: str, file: File) -> None:
        self._candidates.hand_back(file, lot)

    def resume(self) -> None:
        self._candidates.resume()

    def waiting(self) -> dict[str, Tally]:
        return self._candidates.waiting()
