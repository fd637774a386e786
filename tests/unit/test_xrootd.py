"""The XRootD layout under a real proxy cache."""

import os
import subprocess
import threading

import pytest
import yaml

from tests.builders import MI, ROOT, cluster_program, eventually, lot, policy
from tests.unit.folder import Folder, cli

XROOTD = {"layout": "XRootD"}


@pytest.mark.parametrize("spaces", [False, True], ids=["plain", "oss.space"])
def test_a_real_cache_is_purged_while_it_serves(xrootd, spaces):
    top, start, inside = xrootd.top, xrootd.start, xrootd.inside
    folder, contents = Folder(top), {f"/{name}/{n}": os.urandom(MI) for name in ("kept", "junk") for n in range(10)}
    for name in ("namespace", "data", "meta"):
        (folder.root / name).mkdir()
    render = [cluster_program("helm"), "template", ROOT / "examples/xrootd", "--set=image=any,origin=127.0.0.1:1095"]
    example = next(yaml.safe_load_all(subprocess.check_output(render)))["data"]["xrootd.cfg"]
    lines = [line for line in example.splitlines() if spaces or not line.startswith(("oss.space", "pfc.spaces"))]
    configuration = "\n".join(lines).replace("/tmp", str(top)).replace(" /cache", f" {folder.root}")
    xrootd.serve("origin", 1095, contents)
    start("proxy", configuration + "\n")

    def reads_correctly(path):
        read = subprocess.run([*inside, "xrdcp", "-s", f"root://127.0.0.1:1094/{path}", "-"], capture_output=True)
        return read.stdout == contents[path]

    assert all(map(reads_correctly, contents))
    assert (folder.root / "namespace/kept/0").is_symlink() == spaces
    drafted, *lots = cli("init", "--root", folder.root, "--capacity", "20Mi", "-o", "json").json["items"]
    volumes = XROOTD | {"subPath": "namespace", "capacity": "20Mi"}
    links = {"mountPath": str(folder.root)} if spaces else {}
    assert drafted["spec"]["volumes"] == {"claimNames": ["cache"], **volumes, **links}
    assert {each["spec"]["paths"][0]["path"] for each in lots} == {"/kept", "/junk"}
    folder.govern(
        policy(volumes=volumes, watermarks={"low": "13Mi"}, purge={"minAge": "0s"}),
        lot("kept", paths=["/kept"], dedicated="11Mi"),
    )
    eventually(lambda: [round(size / 256) for size, _ in folder.usage().values()] == [10, 10])
    inodes = {path: (folder.root / "namespace" / path[1:]).stat().st_ino for path in contents if "kept" in path}

    stop, results = threading.Event(), []
    reader = threading.Thread(
        target=lambda: [
            results.append(reads_correctly(path))
            for _ in iter(stop.is_set, True)
            for path in ("/kept/0", "/junk/9", "/junk/0")
        ]
    )
    reader.start()
    try:
        eventually(lambda: results)
        assert folder.purge()["default"] >= 7
    finally:
        stop.set()
        reader.join()
    assert all(results)
    assert len([path for path in folder.files() if (folder.root / path[1:]).lstat().st_size == MI]) <= 13
    assert inodes == {path: (folder.root / "namespace" / path[1:]).stat().st_ino for path in inodes}
    assert all(map(reads_correctly, contents))
