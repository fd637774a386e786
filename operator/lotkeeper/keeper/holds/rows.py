"""Turns the stored pins and locks into what the rules take, and back."""

from lotkeeper.lots.ownership import Caller
from lotkeeper.lots.paths import staging_folders
from lotkeeper.lots.protection import Hold
from lotkeeper.store import holds
from lotkeeper.store.database import Session
from lotkeeper.store.models import HoldRow, HoldState
from lotkeeper.store.values import AuthorRights


def holds_in_force(session: Session, policy_id: int, now: int) -> list[Hold]:
    """With the hidden folders in which their fetches put files together."""
    found = [as_hold(row) for row in holds.in_force(session, policy_id, now)]
    fetching = holds.folders_under_way(session, policy_id) if found else {}
    return found + [
        hold._replace(path=staging_folders(hold.path, fetching[hold.id]).beside)
        for hold in found
        if hold.id in fetching
    ]


def as_hold(row: HoldRow) -> Hold:
    frozen_at = row.fitted_at if row.frozen else None
    if row.state == HoldState.REFUSED:
        frozen_at = 0  # it is still measured, in case it comes to fit, but is frozen before any file was made
    author = Caller(row.author, row.caller.groups, row.caller.administrator) if row.author else None
    return Hold(row.id, row.path, row.recursive, tuple(row.strangers), frozen_at, author)


def sign(row: HoldRow, author: Caller | None) -> None:
    row.author = author.user if author else ""
    row.caller = AuthorRights(author.groups, author.administrator) if author else AuthorRights()
