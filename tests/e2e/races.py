"""Concurrent requests that several tests make."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from tests.builders import lot, policy


def fifty_compete_for_ten(space):
    space.settle(policy(), lot("parent", dedicated="10Gi"))
    denials = space.create_at_once([lot(f"child-{n}", "parent", dedicated="1Gi") for n in range(50)])
    assert denials.count(None) == 10
    assert all("[Axiom2]" in denial for denial in denials if denial), denials
    space.kubectl("wait", "lots", "--all", "--for=condition=Accepted", "--timeout=60s")
    assert len(space.all("Lot")) == 11


@contextmanager
def steady_applies(space):
    """Creates about ten Lots a second while the block runs. None may fail, and all must be accepted."""
    stop = threading.Event()

    def keep_applying():
        names = itertools.takewhile(lambda _: not stop.wait(0.1), (f"steady-{n}" for n in itertools.count()))
        return [space.create_at_once([lot(name, dedicated=1)])[0] for name in names]

    with ThreadPoolExecutor(1) as pool:
        stream = pool.submit(keep_applying)
        try:
            yield
        finally:
            stop.set()
    assert len(stream.result()) > 20
    assert list(filter(None, stream.result())) == []
    space.expect("Lot", f"steady-{len(stream.result()) - 1}")
