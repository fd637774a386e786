"""Every alert and every query of the dashboard, in a Prometheus that scrapes the operator.

An alert counts once it is pending. How long each then waits is for tests/unit/test_alerts.py.
"""

import json
import re
import shutil
import urllib.parse
import urllib.request

import pytest
import yaml

from tests.builders import ROOT, eventually, lot, require
from tests.e2e import cluster, nodes
from tests.e2e.cluster import HOME, kubectl
from tests.e2e.space import quick_policy
from tests.postgresql import free_port

CHART = ROOT / "charts/lotkeeper"


@pytest.fixture(scope="module")
def query(start, release, tmp_path_factory):
    cluster.install(certificate={"lifetime": "6d"})
    folder, address = tmp_path_factory.mktemp("prometheus"), f"127.0.0.1:{free_port()}"
    target = {"targets": [f"127.0.0.1:{nodes.reach_the_service()[8080]}"], "labels": {"namespace": HOME}}
    settings = {
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [str(CHART / "alerts.yaml")],
        "scrape_configs": [{"job_name": "lotkeeper", "honor_labels": True, "static_configs": [target]}],
    }
    (folder / "settings.yaml").write_text(yaml.safe_dump(settings))
    flags = [
        f"--config.file={folder}/settings.yaml",
        f"--storage.tsdb.path={folder}",
        f"--web.listen-address={address}",
    ]
    log = start("prometheus", require(shutil.which("prometheus"), "Prometheus"), *flags)
    eventually(lambda: "ready to receive" in log.read_text())

    def ask(expression):
        url = f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': expression})}"
        with urllib.request.urlopen(url) as answer:
            return json.load(answer)["data"]["result"]

    eventually(lambda: ask("lotkeeper_leader == 1"))
    return ask


def alerts(query, selector=""):
    return {each["metric"]["alertname"].removeprefix("Lotkeeper") for each in query(f"ALERTS{selector}")}


def test_every_panel_shows_a_policys_first_purge(query, space):
    space.cache()
    space.fill("/data", 19)
    data = lot("data", paths=["/data"], dedicated="5Mi", opportunistic="20Mi")
    space.settle(quick_policy(volumes={"capacity": "20Mi"}), data)
    eventually(lambda: space.status()["lastPurge"])
    dashboard = json.loads((CHART / "dashboards/lotkeeper.json").read_text())
    expressions = [target["expr"] for panel in dashboard["panels"] for target in panel.get("targets", ())]
    lists = [each["query"] for each in dashboard["templating"]["list"] if each["type"] == "query"]
    expressions += [re.fullmatch(r"label_values\((.*), \w+\)", each)[1] for each in lists]
    assert len(expressions) > 10
    for expression in expressions:
        filled = expression.replace("$namespace", space.name).replace("$policy", "cache")
        positive = f"({filled.replace('$__rate_interval', '5m')}) > 0"
        eventually(lambda each=positive: query(each), 15)
    eventually(lambda: not alerts(query, f'{{namespace=~"|{HOME}|{space.name}"}}'), 15)


def test_every_alert_is_raised_by_its_cause(query, space):
    for claim in ("cache-0", "crumbs"):
        space.cache(claim, inodes=1024)
    space.fill("/data", 19), space.fill("/crumbs", 1000, size=0, pod="crumbs")
    space.apply(
        quick_policy(volumes={"capacity": "20Mi"}, rules={"admission": "Warn"}),
        lot("data", paths=["/data"], dedicated="19Mi"),
        lot("refused", "data", dedicated="1Ti"),
        quick_policy("stopped", {"claimNames": ["crumbs", "absent"]}, purge={"suspend": True}),
    )
    own = {"PolicyNotReady", "PurgeFallsShort", "Overcommitted", "VolumeStaysFull", "InodesStayFull", "LotsRefused"}
    eventually(lambda: alerts(query, f'{{namespace="{space.name}"}}') == own)

    # Without this binding the operator can renew neither its Lease nor its certificate.
    of_the_operator = {"HasNoLeader", "CertificateExpires"}
    cluster.install(certificate={"lifetime": "6m"})
    eventually(lambda: not alerts(query) & of_the_operator)
    kubectl("delete", "rolebinding", "-n", HOME, "lotkeeper-home")
    try:
        eventually(lambda: alerts(query) >= of_the_operator, 300, pause=2)
    finally:
        cluster.install()
    rules = yaml.safe_load((CHART / "alerts.yaml").read_text())["groups"][0]["rules"]
    assert {rule["alert"].removeprefix("Lotkeeper") for rule in rules} == own | of_the_operator
