"""What the shards of a run have sent each other, until it has arrived."""

from collections.abc import Mapping

from sqlalchemy import and_, delete, func, or_, select
from sqlalchemy.orm import Session

from lotkeeper.protocol import Chunk
from lotkeeper.store.models import ChunkRow, RunRow


def add(session: Session, run_id: int, sender: int, chunks: list[Chunk]) -> None:
    """They may be there already, if the reply to the sender was lost."""
    for recipient, number, text in chunks:
        session.merge(ChunkRow(run_id=run_id, recipient=recipient, sender=sender, number=number, text=text))


def take(session: Session, run_id: int, recipient: int, received: Mapping[int, int], most: int) -> list[Chunk]:
    """Drops those that have arrived, and returns the next."""
    its_own = (ChunkRow.run_id == run_id, ChunkRow.recipient == recipient)
    if arrived := [and_(ChunkRow.sender == sender, ChunkRow.number <= last) for sender, last in received.items()]:
        session.execute(delete(ChunkRow).where(*its_own, or_(*arrived)))
    query = select(ChunkRow.sender, ChunkRow.number, ChunkRow.text).where(*its_own)
    return [Chunk(*row) for row in session.execute(query.order_by(ChunkRow.number).limit(most))]


def backlog(session: Session, run_id: int, sender: int) -> int:
    return session.scalar(select(func.count()).select_from(ChunkRow).filter_by(run_id=run_id, sender=sender)) or 0


def drop_those_of_ended_runs(session: Session) -> None:
    has_ended = select(RunRow.id).where(RunRow.id == ChunkRow.run_id, RunRow.finished_at.is_not(None)).exists()
    session.execute(delete(ChunkRow).where(has_ended))
