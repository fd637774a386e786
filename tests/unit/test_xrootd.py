"""The XRootD layout under a real proxy cache."""

import os
import shutil
import subprocess
import tempfile
import threading
from pathlib import Path

import pytest
import yaml

from tests.builders import MI, ROOT, cluster_program, eventually, lot, policy, require
from tests.unit.folder import Folder

XROOTD = {"layout": "XRootD"}


@pytest.fixture
def servers():
    """Starts XRootD servers in a network namespace of their own, and gives a way to run commands in it."""
    require(
        shutil.which("xrootd") and shutil.which("xrdcp") and os.geteuid() == 0, "root, and XRootD's server and client"
    )
    top = Path(tempfile.mkdtemp(prefix="lotkeeper-xrootd-"))
    holder = subprocess.Popen(
        ["unshare", "--net", "sh", "-c", "ip link set lo up; echo; exec sleep inf"], stdout=subprocess.PIPE
    )
    holder.stdout.readline()
    inside, started = ["nsenter", f"--net=/proc/{holder.pid}/ns/net"], [holder]

    def start(name, configuration):
        (top / f"{name}.cfg").write_text(configuration)
        subprocess.run(["chown", "-R", "xrootd:", top], check=True)
        command = [*inside, "xrootd", "-R", "xrootd", "-n", name, "-c", top / f"{name}.cfg", "-l", top / "log"]
        started.append(subprocess.Popen(command, cwd=top))
        eventually(lambda: any("initialization completed" in log.read_text() for log in top.glob(f"{name}/log")), 30)

    yield top, start, inside
    for process in started:
        process.kill()
        process.wait()
    shutil.rmtree(top)


@pytest.mark.parametrize("spaces", [False, True], ids=["plain", "oss.space"])
def test_a_real_cache_is_purged_while_it_serves(servers, spaces):
    top, start, inside = servers
    folder, contents = Folder(top), {f"/{name}/{n}": os.urandom(MI) for name in ("kept", "junk") for n in range(10)}
    for path, content in contents.items():
        (file := top / "files" / path[1:]).parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(content)
    for name in ("namespace", "data", "meta"):
        (folder.root / name).mkdir()
    render = [cluster_program("helm"), "template", ROOT / "examples/xrootd", "--set=image=any,origin=127.0.0.1:1095"]
    example = next(yaml.safe_load_all(subprocess.check_output(render)))["data"]["xrootd.cfg"]
    lines = [line for line in example.splitlines() if spaces or not line.startswith(("oss.space", "pfc.spaces"))]
    configuration = "\n".join(lines).replace("/tmp", str(top)).replace(" /cache", f" {folder.root}")
    start("origin", f"all.export /\noss.localroot {top}/files\nxrd.port 1095\nall.adminpath {top}\nall.pidpath {top}\n")
    start("proxy", configuration + "\n")

    def reads_correctly(path):
        read = subprocess.run([*inside, "xrdcp", "-s", f"root://127.0.0.1:1094/{path}", "-"], capture_output=True)
        return read.stdout == contents[path]

    assert all(map(reads_correctly, contents))
    assert (folder.root / "namespace/kept/0").is_symlink() == spaces
    volumes = XROOTD | {"subPath": "namespace", "capacity": "20Mi"}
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
