"""Repositories on loopback, in git's smart protocol, which Flux needs."""

import shutil

import yaml

from tests.builders import ROOT, require
from tests.e2e.cluster import run
from tests.postgresql import free_port


class Repository:
    def __init__(self, folder, url):
        self.folder, self.url = folder, url
        for part in ("charts", "examples"):
            shutil.copytree(ROOT / part, folder / part)
        self._git("init", "--initial-branch=main")
        self.commit()

    def _git(self, *arguments):
        author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        return run("git", *author, *arguments, cwd=self.folder).stdout.strip()

    def read(self, path):
        return list(yaml.safe_load_all((self.folder / path).read_text()))

    def commit(self, path=None, manifests=()):
        if path:
            (self.folder / path).parent.mkdir(exist_ok=True)
            (self.folder / path).write_text(yaml.safe_dump_all(manifests))
        self._git("add", "--all")
        self._git("commit", "--message=change")
        self.head = self._git("rev-parse", "HEAD")


def serving_git(start, folder):
    (program := folder / "cgi-bin/git").parent.mkdir()
    program.write_text(f'#!/bin/sh\nGIT_PROJECT_ROOT="{folder}" GIT_HTTP_EXPORT_ALL=1 exec git http-backend\n')
    program.chmod(0o755)
    address = f"127.0.0.1:{free_port()}"
    start("git", require(shutil.which("busybox"), "BusyBox"), "httpd", "-f", "-p", address, "-h", folder)
    return lambda name: Repository(folder / name, f"http://{address}/cgi-bin/git/{name}")


def renamed(manifests, old, new):
    """The same manifests, with another name for one Lot."""
    text = yaml.safe_dump_all(manifests).replace(f"name: {old}\n", f"name: {new}\n").replace(f"- {old}\n", f"- {new}\n")
    return list(yaml.safe_load_all(text))
