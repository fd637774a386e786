"""A real S3 server of the tests' own: SeaweedFS, with its telemetry off."""

import json
import shutil
import socket
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import boto3
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from tests.builders import eventually

WEED = Path(sys.executable).with_name("weed")
KEYS = {"AWS_ACCESS_KEY_ID": "AKIATESTREADER", "AWS_SECRET_ACCESS_KEY": "reader/s3cr3t+key"}
_WRITER = ("AKIATESTWRITER", "writer-s3cr3t-key")
WRITER_KEYS = dict(zip(KEYS, _WRITER, strict=True))
_PORTS = [f"-{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]


def _identity(name, keys, *actions):
    credentials = [{"accessKey": keys[0], "secretKey": keys[1]}] if keys else []
    return {"name": name, "credentials": credentials, "actions": actions}


IDENTITIES = json.dumps(
    {
        "identities": [
            _identity("writer", _WRITER, "Admin", "Read", "List", "Write"),
            _identity("reader", list(KEYS.values()), "Read", "List"),
            _identity("anonymous", None, "Read:public", "List:public", "Admin:open"),
        ]
    }
)


def weed_arguments(folder, ports):
    """The first port is the one of S3."""
    return [
        *("server", "-s3", f"-dir={folder}", f"-s3.config={folder}/identities.json", "-master.telemetry=false"),
        *("-ip=127.0.0.1", "-ip.bind=127.0.0.1", "-s3.port.iceberg=0", "-s3.port.lance=0", "-master.raftHashicorp"),
        *("-volume.max=1000", "-volume.minFreeSpace=10MiB", "-master.volumeSizeLimitMB=1024"),
        *(f"{flag}={port}" for flag, port in zip(_PORTS, ports, strict=True)),
    ]


class Buckets:
    """Writes to a server that is starting, or has started."""

    def __init__(self, endpoint, *, is_ready=False):
        self.endpoint = endpoint
        self.client = boto3.client(
            "s3",
            endpoint_url=endpoint,
            region_name="us-east-1",
            aws_access_key_id=_WRITER[0],
            aws_secret_access_key=_WRITER[1],
            config=Config(proxies={}, retries={"total_max_attempts": 1}, defaults_mode="legacy"),
        )
        if not is_ready:
            eventually(self._takes_writes, 120)

    def _takes_writes(self):
        try:
            present = {bucket["Name"] for bucket in self.client.list_buckets()["Buckets"]}
            for bucket in {"cold", "public", "open"} - present:
                self.client.create_bucket(Bucket=bucket)
            return self.client.put_object(Bucket="cold", Key="ready", Body=b"yes")
        except (BotoCoreError, ClientError):
            return None

    def put(self, prefix, contents, bucket="cold"):
        """Returns the URL of the folder."""
        with ThreadPoolExecutor(4) as threads:
            puts = ({"Bucket": bucket, "Key": f"{prefix}/{name}", "Body": body} for name, body in contents.items())
            list(threads.map(lambda put: self.client.put_object(**put), puts))
        return f"s3://{bucket}/{prefix}"

    def keys(self, prefix, bucket="cold"):
        """Below the folder, without Lotkeeper's own."""
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=bucket, Prefix=f"{prefix}/")
        keys = {found["Key"].removeprefix(f"{prefix}/") for page in pages for found in page.get("Contents", ())}
        return {key for key in keys if not key.startswith(".lotkeeper-volume/")}

    def read(self, key, bucket="cold"):
        return self.client.get_object(Bucket=bucket, Key=key)["Body"].read()


class S3(Buckets):
    """On loopback."""

    def __init__(self):
        self._folder = Path(tempfile.mkdtemp(prefix="lotkeeper-s3-"))
        (self._folder / "identities.json").write_text(IDENTITIES)
        with ExitStack() as held:
            ports = [held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in _PORTS]
        with (self._folder / "log").open("w") as log:
            command = [WEED, *weed_arguments(self._folder, ports)]
            environment = {"TMPDIR": str(self._folder)}  # or it leaves its logs in /tmp
            self.process = subprocess.Popen(command, cwd=self._folder, stdout=log, stderr=log, env=environment)
        try:
            super().__init__(f"http://127.0.0.1:{ports[0]}")
        except BaseException:
            self.close()
            raise

    def close(self):
        self.process.kill()
        self.process.wait()
        shutil.rmtree(self._folder)
