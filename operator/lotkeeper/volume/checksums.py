"""Checksums of files, spelled ALGORITHM:HEX."""

import hashlib

from lotkeeper.lots.paths import split
from lotkeeper.volume.run import VolumeRun

_PIECE = 2**20


def checksum_of(run: VolumeRun, path: str, like: str) -> str:
    """By the algorithm of the checksum `like`, or by the one that it names."""
    folder, name = split(path)
    algorithm, _, _ = like.partition(":")
    digest = hashlib.new(algorithm, usedforsecurity=False)
    with run.layout.open(run.cache.open(folder), name) as file:
        while piece := file.read(_PIECE):
            digest.update(piece)
            run.progress("computing checksums")
    return f"{algorithm}:{digest.hexdigest()}"
