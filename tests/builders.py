"""Short ways to write manifests in tests."""

import os
import re
import shlex
import shutil
import subprocess
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
API_VERSION = "lotkeeper.io/v1alpha1"
KI, MI, GI, TI = 2**10, 2**20, 2**30, 2**40


def shared_cases(name):
    folder = ROOT.parent / "shared" / "cases" / name
    if not folder.is_dir():
        pytest.skip(f"the outside cases are not in {folder}")
    return folder


def day(number):
    """A day of January 2090, which is always ahead."""
    return datetime(2090, 1, 1, tzinfo=UTC) + timedelta(days=number)


def from_now(**delta):
    return datetime.now(UTC) + timedelta(**delta)


def manifest(kind, name, spec):
    return {"apiVersion": API_VERSION, "kind": kind, "metadata": {"name": name}, "spec": spec}


def policy(name="cache", volumes=None, **spec):
    return manifest("LotPolicy", name, {"volumes": {"claimNames": ["cache-0"], **(volumes or {})}, **spec})


def _lot_path(text):
    path = {"path": text.lstrip("!").removesuffix("*"), "recursive": not text.endswith("/*"), "exclude": text[0] == "!"}
    return path | {"path": path["path"].rstrip("~/"), "prefix": True} if path["path"].endswith(("~", "~/")) else path


def lot(name, *parents, paths=(), life=None, dedicated=None, opportunistic=None, objects=None, **spec):
    """`life` is two or three days or datetimes. A path is text: "!" before it excludes, "/*" after it is flat, and
    "~" after its name makes that a prefix."""
    quota = {"dedicated": dedicated, "opportunistic": opportunistic, "maxObjects": objects}
    spec = {"policy": "cache", "owner": "owner", **spec}
    spec["quota"] = {axis: amount for axis, amount in quota.items() if amount is not None}
    if parents:
        spec["parents"] = list(parents)
    if paths:
        spec["paths"] = list(map(_lot_path, paths))
    if life:
        times = [day(moment) if isinstance(moment, int) else moment for moment in (*life, life[-1])[:3]]
        fields = ("creationTime", "expirationTime", "deletionTime")
        spec["lifetime"] = {field: moment.isoformat() for field, moment in zip(fields, times, strict=True)}
    return manifest("Lot", name, spec)


def pin(name, *paths, **spec):
    return manifest("LotPin", name, {"policy": "cache", "paths": [{"path": path} for path in paths], **spec})


def is_in_force(stored_lot):
    true = {each["type"] for each in stored_lot["status"]["conditions"] if each["status"] == "True"}
    return {"Accepted", "Ready"} <= true


def require(found, what):
    """A missing program fails in CI, and elsewhere skips the test."""
    if not found:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"this test needs {what}")
    return found


def _from_hack(function):
    asked = subprocess.run(["bash", "-c", f"source hack/common.sh; {function}"], cwd=ROOT, stdout=subprocess.PIPE)
    return asked.stdout.decode().strip()


def cluster_program(name):
    """The one on PATH, or else the one that hack/tools.sh has got."""
    return require(shutil.which(name) or shutil.which(name, path=_from_hack("tools_folder")), name)


def released_versions():
    """Return the versions that the tests upgrade from, oldest first."""
    return _from_hack("released_versions").split()


def unpack_release(version, folder):
    """Unpack the source of a release from git, and return the folder."""
    _from_hack(f"unpack_release {version} {shlex.quote(str(folder))}")
    require((folder / "pyproject.toml").exists(), "a clone with its history")
    return folder


def known_to(older, newer):
    """Return a JSON value without the keys that an older one lacks, since a release may add keys at any depth."""
    if isinstance(older, dict) and isinstance(newer, dict):
        return {key: known_to(older[key], value) for key, value in newer.items() if key in older}
    if isinstance(older, list) and isinstance(newer, list) and len(older) == len(newer):
        return list(map(known_to, older, newer))
    return newer


def quirkfs_program():
    return _from_hack("quirkfs_program")


def eventually(check, seconds=90, pause=0.25):
    """Retries until `check` returns something true. Its last failed assertion is the one that is shown."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            result = check()
            assert result, f"{check.__name__} still gives {result!r} after {seconds}s"
            return result
        except (AssertionError, KeyError):
            if time.monotonic() > deadline:
                raise
        time.sleep(pause)


def peak_memory_in(status):
    """In MB, from the text of a process's /proc/PID/status."""
    return int(re.findall(r"VmHWM:\s+(\d+)", status)[0]) * 1024 // 10**6
