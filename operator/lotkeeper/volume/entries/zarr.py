"""Zarr 2 and 3. A reader takes a missing chunk for the fill value, so a store goes from its outermost group."""

from lotkeeper.volume.entries.base import MarkedKind

ZARR = MarkedKind("Zarr store", ".zarray", ".zgroup", "zarr.json")
