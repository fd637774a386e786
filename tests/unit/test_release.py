"""The package, the image and the chart have one version."""

import re
import subprocess

import yaml

from lotkeeper import __version__
from tests.builders import ROOT


def test_the_chart_the_examples_and_the_manual_have_the_packages_version():
    chart = yaml.safe_load((ROOT / "charts/lotkeeper/Chart.yaml").read_text())
    assert chart["version"] == chart["appVersion"] == __version__
    files = (*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("examples/**/*.yaml"))
    assert {tag for file in files for tag in re.findall(r"lotkeeper:(\d[\d.]*\d)", file.read_text())} == {__version__}


def test_a_tag_of_another_version_builds_nothing():
    ran = subprocess.run(
        [ROOT / "hack/dist.sh", "registry.example/lotkeeper", "v9.9.9"], capture_output=True, text=True
    )
    assert (ran.returncode, ran.stdout) == (1, "")
    assert f"Tag it v{__version__}" in ran.stderr
