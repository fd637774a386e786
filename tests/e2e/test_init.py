"""`init` on a claim that has no policy yet."""

import yaml

from tests.builders import eventually
from tests.e2e import cluster

NO_JOBS = ("get", "jobs,pods", "--selector=app.kubernetes.io/name=lotkeeper-job", "--output=name")


def test_a_job_looks_as_the_caches_user_and_its_manifests_are_accepted(space):
    space.cache(mebibytes=100)
    files = space.fill("/$(HOME)/astro", 20) | space.fill("/$(HOME)/bio", 10)
    space.python("import os; os.chmod('/cache/$(HOME)', 0o700)")

    drafted = space.lotkeeper("init", "cache-0", "--sub-path", "$(HOME)", "--policy", "cache").stdout
    assert "holds 30Mi in 30 files" in drafted
    eventually(lambda: not space.kubectl(*NO_JOBS).stdout)

    space.settle(*yaml.safe_load_all(drafted))
    space.expect("LotPolicy", "cache")
    space.expect("LotPolicy", "cache", "Overcommitted", "False")
    eventually(
        lambda: (
            {name: lot["status"]["used"] for name, lot in space.all("Lot").items()} == {"astro": "20Mi", "bio": "10Mi"}
        )
    )
    assert space.files() == files


def test_what_stops_the_job_is_told_and_nothing_is_left(space):
    def refusal(*arguments):
        ran = space.lotkeeper("init", *arguments, check=False)
        assert (ran.returncode, ran.stdout) == (2, "")
        return ran.stderr

    space.cache()
    space.fill("/secret", 1)
    space.python("import os; os.chmod('/cache/secret', 0o700)")
    assert "there is none named absent" in refusal("absent")
    assert "may not read" in refusal("cache-0", "--sub-path", "secret", "--run-as-user", cluster.USER + 1)
    assert "InvalidImageName" in refusal("cache-0", "--image", "Not An Image")
    eventually(lambda: not space.kubectl(*NO_JOBS).stdout)
