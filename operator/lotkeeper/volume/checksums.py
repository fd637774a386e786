"""Checksums of files, as pins and the inventory spell them."""

import hashlib

from lotkeeper.volume.run import VolumeRun


def checksum_of(run: VolumeRun, descriptor: int, algorithm: str) -> str:
    """Reads the file, and closes it."""
    digest = hashlib.new(algorithm, usedforsecurity=False)
    with open(descriptor, "rb", buffering=0) as file:
        while piece := file.read(2**20):
            digest.update(piece)
            run.progress("computing checksums")
    return f"{algorithm}:{digest.hexdigest()}"
