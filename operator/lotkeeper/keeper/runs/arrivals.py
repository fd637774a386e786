"""Whether a Job has come to the cache's files, and as a user who can read them.

A claim need not lead to the same folder on every node: a hostPath volume without affinity does not. A count of the
wrong one would have lots reclaimed whose files are still there.
"""

from dataclasses import replace

from lotkeeper.keeper.runs import lifecycle
from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.protocol import Arrive, Outcome
from lotkeeper.store.values import Location


def check_arrival(tx: RunTransaction, arrival: Arrive) -> str:
    """Ends a run that must not go on, and says why."""
    outcome = _in_the_wrong_place(tx, arrival) or _as_the_wrong_user(tx, arrival)
    if outcome:
        lifecycle.cut_off(tx.session, tx.run, tx.volume, outcome, tx.now)
    return outcome.message if outcome else ""


def _in_the_wrong_place(tx: RunTransaction, arrival: Arrive) -> Outcome | None:
    volume = tx.volume
    known = volume.location
    # Where the cache runs, the folder is the right one. While it is stopped, that is the last that was.
    if arrival.node == (tx.task.cache_node or known.node or arrival.node):
        volume.location = Location(arrival.node, arrival.folder_id, known.is_tied)
    elif known.node and (arrival.folder_id != known.folder_id or (arrival.is_empty and volume.file_bytes)):
        volume.location = replace(known, is_tied=True)
        message = f"on the node {arrival.node} the claim leads to another folder than on {known.node}"
        return Outcome(fault="WrongNode", message=f"{message}, so the Job did nothing")
    return None


def _as_the_wrong_user(tx: RunTransaction, arrival: Arrive) -> Outcome | None:
    volume = tx.volume
    owner = arrival.closed_by
    if not owner or not owner.user or owner == volume.top_owner:
        return None
    volume.top_owner = owner
    if volume.cache_pod.user or tx.snapshot.policy.job.run_as_user is not None:
        return None
    return Outcome(interrupted=True, message=f"the next Job runs as {owner.user}, who owns the folder")
