"""SEED chooses the simulations. With MINUTES, further seeds follow until that time is over."""

import itertools
import os
import tempfile
import time
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from lotkeeper.store.database import Database
from lotkeeper.store.schema import migrate
from tests.builders import require
from tests.simulator.copies.machine import CopySimulation
from tests.simulator.machine import Simulation

FIRST_SEED = int(os.environ.get("SEED") or 0)
MINUTES = float(os.environ.get("MINUTES") or 0)
PROCESSES = 2

SETTINGS = settings(
    max_examples=13,
    stateful_step_count=20,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
    report_multiple_bugs=False,
    phases=[Phase.generate, Phase.shrink],
)


@pytest.mark.timeout(MINUTES * 60 + 1800)
@pytest.mark.parametrize(("machine", "process"), [*itertools.product([Simulation, CopySimulation], range(PROCESSES))])
def test_the_promises_hold_under_any_order_of_events(machine, process):
    require(os.path.isdir("/proc/self/fd") and os.path.isdir("/dev/shm"), "Linux")
    end, simulations = time.monotonic() + MINUTES * 60, itertools.count()
    with tempfile.TemporaryDirectory(dir="/dev/shm") as scratch:
        migrate(database := Database(Path(scratch, "store.db")))

        def simulation():
            next(simulations)
            return machine(database, scratch)

        for number in itertools.count(FIRST_SEED + process, PROCESSES):
            print(f"SEED={number}")
            run_state_machine_as_test(seed(number)(lambda: simulation()), settings=SETTINGS)
            if time.monotonic() > end:
                break
        print(f"{next(simulations)} simulations kept the promises")
        database.close()
