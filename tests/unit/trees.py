"""The pure parts, made from the builders' manifests. Nothing checks that the lots fit together."""

from lotkeeper.lots.model import Rules
from lotkeeper.lots.protection import Protection
from lotkeeper.lots.tree import Tree
from lotkeeper.manifests.lot import LotSpec
from lotkeeper.manifests.parsing import parse
from tests.builders import day

NOW = int(day(0).timestamp()) * 1000


def tree_of(*lots):
    return Tree(Rules(), [parse(LotSpec, lot["spec"]).to_lot(lot["metadata"]["name"]) for lot in lots])


def protection_of(*lots, keep=(), min_age=0, holds=(), in_grace=()):
    return Protection(tree_of(*lots), at=NOW, now=NOW, keep=keep, min_age=min_age, holds=holds, in_grace=in_grace)
