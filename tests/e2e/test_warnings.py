"""What an owner sees with kubectl before files go."""

import re

from tests.builders import eventually, from_now, lot
from tests.e2e.space import quick_policy


def test_a_lot_warns_of_its_quota_and_its_end_while_all_its_files_are_there(space):
    def warnings(name):
        chosen = f"--field-selector=type=Warning,involvedObject.name={name}"
        return space.kubectl("get", "events", chosen, "-o", "jsonpath={.items[*].reason}").stdout.split()

    def column(name):
        return re.search(rf"^{name} .* (\S+) +\S+$", space.kubectl("get", "lots").stdout, re.MULTILINE)[1]

    space.cache()
    files = space.fill("/big", 3) | space.fill("/small", 1)
    space.settle(
        quick_policy(volumes={"capacity": "64Mi"}, purge={"warnBefore": "1h"}),
        lot("big", paths=["/big"], dedicated="1Mi"),
        lot("small", paths=["/small"], dedicated="2Mi"),
    )
    assert "big is 2Mi above its dedicated bytes" in space.expect("Lot", "big", "OverQuota", reason="OverDedicated")
    space.expect("Lot", "small", "OverQuota", "False")
    assert (column("big"), column("small")) == ("OverDedicated", "None")

    soon = {"expirationTime": from_now(hours=1, seconds=5).isoformat()}
    space.apply(lot("big", paths=["/big"], dedicated="1Mi", lifetime=soon))
    space.expect("Lot", "big", "Expiring", reason="ExpiresSoon")
    assert column("big") == "OverDedicated,ExpiresSoon"
    eventually(lambda: sorted(warnings("big")) == ["ExpiresSoon", "OverDedicated"])
    assert warnings("small") == []

    space.apply(lot("big", paths=["/big"], dedicated="4Mi"))
    eventually(lambda: column("big") == "None")
    assert space.files() == files


def test_a_policy_shows_why_its_purges_are_paused(space):
    def column():
        return space.kubectl("get", "lotpolicy", "--no-headers").stdout.split()[-2]

    space.cache()
    for purge, shown in [
        ({"grace": "1h"}, "Paused:Grace"),
        ({"dryRun": True}, "Paused:DryRun"),
        ({"suspend": True}, "Paused:Suspended"),
        ({}, "Enabled"),
    ]:
        space.apply(quick_policy(purge=purge))
        eventually(lambda shown=shown: column() == shown)
