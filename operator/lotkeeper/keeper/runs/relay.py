"""Passes on what the shards of a run say to each other. Their pods need reach only the operator, and any replica."""

from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.times import SECOND
from lotkeeper.protocol import BATCH_SECONDS, Delivery, Exchange
from lotkeeper.store import chunks, runs

_MOST_DELIVERED = 8


def exchange(tx: RunTransaction, request: Exchange) -> Delivery:
    run = tx.run
    chunks.add(tx.session, run.id, request.shard, request.sent)
    seconds_left = BATCH_SECONDS - (tx.now - run.batch_confirmed_at) / SECOND
    return Delivery(
        chunks=chunks.take(tx.session, run.id, request.shard, request.received, _MOST_DELIVERED),
        backlog=chunks.backlog(tx.session, run.id, request.shard),
        batch=run.batch,
        batch_seconds=max(seconds_left, 0) if runs.is_in_batch(run, tx.now) else 0,
    )
