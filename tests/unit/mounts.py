"""Real filesystems, mounted on a cache's folder in a mount namespace of their own."""

import json
import os
import shutil
import signal
import subprocess
import sys

from tests.builders import eventually, quirkfs_program, require

FILL = "fill() { mkdir -p $1; for n in $(seq -w $2); do head -c $3 /dev/zero >$1/$n; done; sync -f .; }\n"


class Storage:
    """Mounts in a namespace of their own, which go with it."""

    def __init__(self, folder):
        require(os.geteuid() == 0, "root, to mount filesystems")
        self._folder = folder
        command = ["unshare", "--mount", "sh", "-c", "echo; exec sleep inf"]
        self._processes = [subprocess.Popen(command, stdout=subprocess.PIPE)]
        self._processes[0].stdout.readline()
        self._inside = ["nsenter", f"--mount=/proc/{self._processes[0].pid}/ns/mnt"]
        self.root = folder.root

    def close(self):
        for process in reversed(self._processes):
            process.send_signal(signal.SIGTERM)
            process.communicate()

    def sh(self, script):
        command = [*self._inside, "bash", "-ec", f"cd {self.root}\n{FILL}{script}"]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.returncode == 0, done
        return done.stdout

    def format(self, mkfs, size):
        require(shutil.which(mkfs.split()[0]), mkfs)
        self.sh(f"truncate -s {size} ../disk; {mkfs} -q ../disk; mount -o loop ../disk .")

    def show_through_quirkfs(self, *flags):
        require(os.path.exists("/dev/fuse") and shutil.which("go"), "FUSE and Go")
        source, self.root = self.root, self.root.with_name("quirky")
        self.root.mkdir()
        self._processes.append(subprocess.Popen([*self._inside, quirkfs_program(), *flags, source, self.root]))
        eventually(lambda: "fuse" in self.sh("stat -f -c %T ."))

    def command(self, verb):
        return f"{sys.executable} -m lotkeeper {verb} -f {self._folder.manifests} --root ."

    def run(self, verb, *flags, code=0):
        command = f"{self.command(verb)} {' '.join(flags)} -o json"
        answer = json.loads(self.sh(f"{command} 2>{self._folder.manifests}.err || test $? = {code}"))
        assert bool(code) == any(run["shortfallBytes"] for run in answer.get("runs", ())), answer
        return answer | {"told": self._folder.manifests.with_suffix(".yaml.err").read_text()}

    def files(self, folder="."):
        return int(self.sh(f"find {folder} -type f | wc -l"))

    def percent(self, figure="pcent"):
        return int(self.sh(f"df --output={figure} .").split()[1][:-1])
