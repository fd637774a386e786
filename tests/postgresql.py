"""A PostgreSQL server of the tests' own."""

import glob
import os
import shutil
import socket
import subprocess
import tempfile

import psycopg


def find_programs():
    found = shutil.which("initdb") or max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default=None)
    return found and os.path.dirname(found)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class PostgreSQL:
    def __init__(self):
        self.address, self.port = "127.0.0.1", free_port()
        self._folder = tempfile.mkdtemp(prefix="lotkeeper-postgresql-")
        self._user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
        if self._user:
            shutil.chown(self._folder, self._user)
        self._run("initdb", "--auth=trust", "--username=lotkeeper", "--encoding=UTF8", "--no-locale", "--no-sync")
        self.start()

    def _run(self, program, *arguments, check=True):
        command = [f"{find_programs()}/{program}", "-D", self._folder, *arguments]
        subprocess.run(command, user=self._user, cwd=self._folder, check=check, stdout=subprocess.DEVNULL)

    def start(self):
        options = f"-h {self.address} -p {self.port} -k {self._folder}"
        self._run("pg_ctl", "start", "--wait", "-l", f"{self._folder}/log", "-o", options)

    def stop(self, check=True):
        self._run("pg_ctl", "stop", "--wait", "-m", "fast", check=check)

    def remove(self):
        self.stop(check=False)
        shutil.rmtree(self._folder)

    def url(self, database="postgres"):
        return f"postgresql://lotkeeper@{self.address}:{self.port}/{database}"

    def execute(self, statement, database="postgres"):
        with psycopg.connect(self.url(database), autocommit=True) as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None
