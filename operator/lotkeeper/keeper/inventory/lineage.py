"""What a file descends from."""

from collections.abc import Sequence

from lotkeeper.keeper.transaction import RunTransaction
from lotkeeper.lots.versions import Version
from lotkeeper.store import inventory, mirror
from lotkeeper.store.inventory import Stored


def shared_lineages(tx: RunTransaction, rows: Sequence[Stored]) -> dict[str, Version]:
    """By path, of each row together with its equals on other volumes. What is true of one of those is true of all.

    The volumes that have left the policy count too, since they may come back.
    """
    lineages = {row.path: row.lineage for row in rows}
    if checksums := {row.path: row.sha256 for row in rows if row.sha256}:
        ids = [volume.id for volume in mirror.volumes(tx.session, tx.policy.id).values()]
        for path, copies in inventory.at_paths(tx.session, ids, checksums).items():
            for copy in (copy for copy in copies if copy.sha256 == checksums[path]):
                lineages[path] = lineages[path].joined(copy.lineage)
    return lineages
