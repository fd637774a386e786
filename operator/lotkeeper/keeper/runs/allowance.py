"""The keeper's own account of what a run may still take."""

from dataclasses import dataclass, field

from lotkeeper.lots.fill import NO_PRESSURE, Need, Pressure
from lotkeeper.lots.stages import Stage
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.protocol import adapter
from lotkeeper.store.models import RunRow


@dataclass
class Allowance:
    need: Need = field(default_factory=Need)
    draining: Pressure = NO_PRESSURE
    orphans: int = 0
    trial: int = 0  # The bytes that it was told to free as a trial, of which `need` has the rest.
    here: dict[str, Tally] = field(default_factory=dict)  # the least that each lot has on this volume
    lots_digest: str = ""  # of the lots that `here` is shared out among
    is_planned_by_here: bool = False  # whether the run plans by the same
    elsewhere: dict[str, Tally] = field(default_factory=dict)
    basis: str = ""  # stands for the lots and the counts that `elsewhere` comes from
    planned_basis: str = ""  # and for those that the run was last told of

    @property
    def is_planned_by(self) -> bool:
        return self.is_planned_by_here and self.planned_basis == self.basis

    @staticmethod
    def of(run: RunRow) -> "Allowance":
        allowance: Allowance = adapter(Allowance).validate_python(run.allowance)
        return allowance

    def store(self, run: RunRow) -> None:
        run.allowance = adapter(Allowance).dump_python(self)

    def spend(self, lot: str, stage: Stage, size: int, objects: int, *, has_free_copies: bool) -> None:
        taken = Tally(size, objects)
        self.need = Need(self.need.bytes - size, self.need.inodes - objects)
        self.here[lot] = self.here.get(lot, EMPTY).minus(taken)
        if stage is Stage.SPARE and has_free_copies:  # the lot still has the file, and from now on it counts there
            self.elsewhere[lot] = self.elsewhere.get(lot, EMPTY).plus(taken)
        if stage is Stage.ORPHAN:
            self.orphans -= objects
