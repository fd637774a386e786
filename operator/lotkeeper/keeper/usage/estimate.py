"""A volume's usage between scans."""

from collections.abc import Iterable, Mapping

from lotkeeper.jsontypes import Json
from lotkeeper.lots.fill import Disk
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.store.models import VolumeRow


class Estimate:
    """A volume's last scan, with the reports since. Figures may dip below zero, so that order does not matter."""

    def __init__(self, volume: VolumeRow, scanned: Mapping[str, Tally]) -> None:
        self.scanned_at = volume.scanned_at
        self.reported_at = self.last_report = 0
        self.disk = Disk(*volume.disk) if volume.disk else None
        self._scanned = scanned
        self._lots = {lot: [tally.bytes, tally.objects, 0, 0] for lot, tally in scanned.items()}
        self._lot_bytes = sum(tally.bytes for tally in scanned.values())
        self._other_bytes = 0  # what a reported fill has beyond the lots' bytes

    def absorb(self, reports: Iterable[tuple[int, int, Json]]) -> None:
        """Takes them in the order of their times."""
        for time, number, content in reports:
            self.reported_at, self.last_report = time, max(self.last_report, number)
            for lot, change in content["changes"].items():
                self._set(lot, [old + new for old, new in zip(self._lots.get(lot, EMPTY), change, strict=True)])
            for lot, level in content["levels"].items():
                pairs = zip(self._lots.get(lot, EMPTY), level, strict=True)
                self._set(lot, [old if new is None else new for old, new in pairs])
            if content["disk"]:
                reported = Disk(*content["disk"])
                self.disk = self.disk.after_report(reported) if self.disk else reported
            if content["used"] is not None:
                self._other_bytes = content["used"] - self._lot_bytes
                self._move_disk(content["used"] - self.disk.used if self.disk else 0)

    def _set(self, lot: str, figures: list[int]) -> None:
        growth = figures[0] - self._lots.get(lot, EMPTY)[0]
        self._lots[lot] = figures
        self._lot_bytes += growth
        self._move_disk(growth)

    def _move_disk(self, growth: int) -> None:
        if self.disk and growth:
            self.disk = self.disk._replace(used=self.disk.used + growth, free=self.disk.free - growth)

    @property
    def file_bytes(self) -> int:
        return max(self._lot_bytes + self._other_bytes, 0)

    def lots(self) -> dict[str, Tally]:
        """Being written here means on top of the bytes and objects: announced, and not on the volume yet."""
        return {lot: Tally(*figures).at_least_zero() for lot, figures in self._lots.items()}

    def young(self) -> dict[str, Tally]:
        """The files that the scan found younger than minAge. They are within the bytes and objects."""
        return {lot: Tally(0, 0, *tally[2:]) for lot, tally in self._scanned.items() if any(tally[2:])}
