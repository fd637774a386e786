"""Real XRootD servers. They listen on every interface, so they get a network namespace of their own."""

import base64
import ctypes
import hmac
import multiprocessing
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

from tests.builders import eventually, require

_NETWORK = 0x40000000  # CLONE_NEWNET


class Servers:
    def __init__(self):
        is_there = shutil.which("xrootd") and shutil.which("xrdcp") and os.geteuid() == 0
        require(is_there, "root, and XRootD's server and client")
        self.top = Path(tempfile.mkdtemp(prefix="lotkeeper-xrootd-"))
        holder = subprocess.Popen(
            ["unshare", "--net", "sh", "-c", "ip link set lo up; echo; exec sleep inf"], stdout=subprocess.PIPE
        )
        holder.stdout.readline()
        self._namespace = f"/proc/{holder.pid}/ns/net"
        self.inside = ["nsenter", f"--net={self._namespace}"]
        self._started = [holder]

    def start(self, name, configuration, program="xrootd"):
        top = self.top
        (top / f"{name}.cfg").write_text(configuration)
        subprocess.run(["chown", "-R", "xrootd:", top], check=True)
        options = ["-R", "xrootd", "-n", name, "-c", top / f"{name}.cfg", "-l", top / f"{program}.log"]
        self._started.append(subprocess.Popen([*self.inside, program, *options], cwd=top))
        logs = f"{name}/{program}.log"
        eventually(lambda: any("initialization completed" in log.read_text() for log in top.glob(logs)), 30, 0.05)

    def serve(self, name, port, contents, more=""):
        """Starts a server with these files. Returns its configuration."""
        (self.top / name / "files").mkdir(parents=True)
        for path, content in contents.items():
            (file := self.top / name / "files" / path.lstrip("/")).parent.mkdir(parents=True, exist_ok=True)
            file.write_bytes(content)
        configuration = (
            f"all.export /\noss.localroot {self.top}/{name}/files\nxrd.port {port} if exec xrootd\n"
            f"all.adminpath {self.top}\nall.pidpath {self.top}\n{more}"
        )
        self.start(name, configuration)
        return configuration

    def call(self, function):
        """In a process that can reach the servers. The client in it starts afresh."""
        context = multiprocessing.get_context("fork")
        answer, answering = context.Pipe(duplex=False)

        def inside():
            assert ctypes.CDLL(None).setns(os.open(self._namespace, os.O_RDONLY), _NETWORK) == 0
            answering.send(function())

        process = context.Process(target=inside)
        process.start()
        answering.close()
        try:
            return answer.recv()
        finally:
            process.join()

    def close(self):
        for process in self._started:
            process.kill()
            process.wait()
        shutil.rmtree(self.top)


def macaroon(key, site, path):
    """A token that lets its bearer read below the path for ten minutes, in version 1 of the format."""
    until = time.strftime("%FT%TZ", time.gmtime(time.time() + 600))
    caveats = [text.encode() for text in ("activity:READ_METADATA,DOWNLOAD,LIST", f"path:{path}", f"before:{until}")]
    signature = b"macaroons-key-generator"
    for message in (key, b"id", *caveats):
        signature = hmac.digest(signature, message, "sha256")
    fields = [b"location " + site.encode(), b"identifier id", *(b"cid " + each for each in caveats)]
    packets = (b"%04x%s\n" % (len(field) + 5, field) for field in (*fields, b"signature " + signature))
    return base64.urlsafe_b64encode(b"".join(packets)).decode().rstrip("=")
