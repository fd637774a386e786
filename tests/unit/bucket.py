"""A cache in a folder of a real bucket."""

import secrets

from tests.s3 import Buckets
from tests.unit.folder import BLOCK


class BucketFolder:
    def __init__(self, s3, endpoint=None, bucket="cold"):
        self.server = Buckets(endpoint, is_ready=True) if endpoint else s3
        self.bucket, self.prefix = bucket, f"cache {secrets.token_hex(4)}"
        self.url = f"s3://{bucket}/{self.prefix.replace(' ', '%20')}"

    def volume(self, capacity=100, name="cold", **fields):
        """As a policy names it. The capacity is in blocks."""
        place = {"url": self.url, "endpoint": self.server.endpoint, "secretName": "s3"}
        return {"name": name, **place, "capacity": capacity * BLOCK, **fields}

    def write(self, *paths, size=1, letter=b"x"):
        """One after another. `size` is in blocks."""
        for path in paths:
            self.server.client.put_object(Bucket=self.bucket, Key=self.prefix + path, Body=letter * BLOCK * size)
        return set(paths)

    def fill(self, folder, count, size=1):
        return self.write(*(f"{folder}/{number:03}" for number in range(count)), size=size)

    def entry(self, folder, size):
        return self.fill(f"{folder}/deep", size) | self.write(f"{folder}/.lotkeeper-entry", size=0)

    def read(self, path):
        return self.server.read(self.prefix + path, self.bucket)

    def remove(self, path):
        self.server.client.delete_object(Bucket=self.bucket, Key=self.prefix + path)

    def files(self):
        return {f"/{key}" for key in self.server.keys(self.prefix, self.bucket)}

    def notes(self):
        """In its journal."""
        return self.server.keys(f"{self.prefix}/.lotkeeper-volume/journal", self.bucket)
