"""The chart's alerts, under promtool's rule tests."""

import shutil
import subprocess

import pytest
import yaml

from tests.builders import ROOT, require

RULES = ROOT / "charts/lotkeeper/alerts.yaml"
ALERTS = {rule["alert"] for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]}
DAY = 86400
POLICY, VOLUME = 'namespace="n",policy="p"', 'namespace="n",policy="p",volume="v"'


def condition(name):
    return f'policy_condition{{{POLICY},condition="{name}"}}'


def certificate(age, lifetime):
    return {"certificate_start_timestamp_seconds": -age, "certificate_expiry_timestamp_seconds": lifetime - age}


def inodes(used, high):
    return {f"volume_inodes_used{{{VOLUME}}}": used, f"volume_inodes_high{{{VOLUME}}}": high}


HEALTHY = {
    "leader": 1,
    condition("Ready"): 1,
    condition("PurgeShortfall"): 0,
    condition("Overcommitted"): 0,
    f'lots{{{POLICY},state="accepted"}}': 3,
    f'lots{{{POLICY},state="waiting"}}': 0,
    f"volume_used_bytes{{{VOLUME}}}": 89,
    f"volume_high_bytes{{{VOLUME}}}": 90,
    **inodes(89, 90),
    **certificate(DAY, 90 * DAY),
}
CASES = [
    (None, {}),
    (None, inodes(0, 0)),  # a filesystem without a limit
    (None, certificate(3.9 * DAY, 6 * DAY)),
    ("LotkeeperHasNoLeader", {"leader": 0}),
    ("LotkeeperPolicyNotReady", {condition("Ready"): 0}),
    ("LotkeeperPurgeFallsShort", {condition("PurgeShortfall"): 1}),
    ("LotkeeperOvercommitted", {condition("Overcommitted"): 1}),
    ("LotkeeperVolumeStaysFull", {f"volume_used_bytes{{{VOLUME}}}": 90}),
    ("LotkeeperInodesStayFull", inodes(100, 90)),
    ("LotkeeperLotsRefused", {f'lots{{{POLICY},state="waiting"}}': 1}),
    (None, {f'short_files{{{POLICY},reason="{reason}"}}': 5 for reason in ("Copying", "BeingWritten")}),
    ("LotkeeperCopiesAreShort", {f'short_files{{{POLICY},reason="OverQuota"}}': 1}),
    (None, {condition("Harvested"): 1}),
    ("LotkeeperPeerIsNotHarvested", {condition("Harvested"): 0}),
    ("LotkeeperCertificateExpires", certificate(5.1 * DAY, 6 * DAY)),
    ("LotkeeperCertificateExpires", certificate(80 * DAY, 90 * DAY)),
]


def test_every_alert_has_a_case():
    assert {alert for alert, _ in CASES} == {None, *ALERTS}


@pytest.mark.parametrize(("alert", "changed"), CASES)
def test_only_the_right_alert_fires_and_not_at_once(tmp_path, alert, changed):
    def firing_at(time, alerts):
        samples = [{"labels": f'{{alertname="{name}"}}', "value": 1} for name in alerts]
        return {"expr": 'count by (alertname) (ALERTS{alertstate="firing"})', "eval_time": time, "exp_samples": samples}

    series = [{"series": f"lotkeeper_{name}", "values": f"{value}+0x70"} for name, value in (HEALTHY | changed).items()]
    expectations = [firing_at("4m", []), firing_at("65m", filter(None, [alert]))]
    test = {"interval": "1m", "input_series": series, "promql_expr_test": expectations}
    (tmp_path / "test.yaml").write_text(yaml.safe_dump({"rule_files": [str(RULES)], "tests": [test]}))
    promtool = require(shutil.which("promtool"), "promtool")
    done = subprocess.run([promtool, "test", "rules", tmp_path / "test.yaml"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
