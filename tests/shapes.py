"""Sets of Lots in many shapes, for a commit that leads from one to another."""

from hypothesis import strategies as st

from lotkeeper.lots.ownership import Caller
from lotkeeper.manifests.documents import Document
from lotkeeper.manifests.review import review
from tests.builders import lot, policy

ADMINISTRATOR, TENANT = Caller("root", administrator=True), Caller("tenant")
NAMES = "abcdefg"
# What a tenant's sets have in common. `theirs` is the tenant's tree.
SITE = [
    lot("site", paths=["/"], dedicated=16),
    lot("theirs", "site", paths=["/t"], dedicated=8, owner=TENANT.user),
    lot("others", "site", paths=["/o"], dedicated=8),
]


@st.composite
def shapes(draw, caller, *, sound=True):
    """Each lot takes a part of its parents' room, and a folder below theirs. So two sets compete for both.

    One that is not `sound` may have a lot that breaks any rule.
    """
    room, folders, lots = {}, {}, {}
    if caller == TENANT:
        room["theirs"], folders["theirs"] = 8, "/t"
    taken = set()
    for name in draw(st.lists(st.sampled_from(NAMES), unique=True, min_size=1, max_size=6)):
        is_root = caller != TENANT and (not room or draw(st.integers(0, 4)) == 0)
        parents = [] if is_root else draw(st.lists(st.sampled_from(sorted(room)), min_size=1, max_size=2, unique=True))
        most = min((room[parent] for parent in parents), default=8)
        share = draw(st.just(most) | st.integers(0, most))
        for parent in parents:
            room[parent] -= share
        room[name] = share * max(len(parents), 1)
        above = folders[parents[0]] if parents else ""
        folder = f"{above}/{draw(st.sampled_from('xy'))}"
        has_path = folder not in taken and above is not None
        taken.add(folder)
        folders[name] = folder if has_path else None
        lots[name] = lot(name, *parents, paths=[folder] * has_path, dedicated=room[name])
    if not sound:
        spec = lots[draw(st.sampled_from(sorted(lots)))]["spec"]
        spec |= draw(
            st.fixed_dictionaries({"parents": st.lists(st.sampled_from([*NAMES, "others"]), max_size=1)})
            | st.fixed_dictionaries({"paths": st.sampled_from([[{"path": path}] for path in ("/x", "/t/x", "/o/x")])})
            | st.fixed_dictionaries({"quota": st.fixed_dictionaries({"dedicated": st.integers(0, 9)})})
        )
    return [*SITE, *lots.values()] if caller == TENANT else list(lots.values())


def findings(lots, against, caller):
    """Of `lotkeeper check -f LOTS --against AGAINST --as CALLER`."""
    new, old = ([Document(manifest) for manifest in (policy(), *each)] for each in (lots, against))
    return [str(finding) for finding in review(new, old, 0, caller).findings]


def requests_of(old, new):
    """A manifest for each Lot to apply, and a name for each to delete."""
    names = {each["metadata"]["name"] for each in new}
    deleted = [each["metadata"]["name"] for each in old if each["metadata"]["name"] not in names]
    return [*(each for each in new if each not in old), *deleted]
