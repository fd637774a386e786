"""A volume's usage between scans."""

from collections.abc import Iterable, Mapping

from lotkeeper.lots.fill import Disk
from lotkeeper.lots.quantities import saturated
from lotkeeper.lots.usage import EMPTY, Tally
from lotkeeper.store.models import VolumeRow
from lotkeeper.store.usage import StoredReport
from lotkeeper.store.values import MergedReport

_MAX_DISK = 2**61


class Estimate:
    """A volume's last scan, with the reports since. Figures may dip below zero, so that order does not matter."""

    def __init__(self, volume: VolumeRow, scanned: Mapping[str, Tally]) -> None:
        self.scanned_at = volume.scanned_at
        self.reported_at = self.last_report = 0
        self.disk = self._scanned_disk = volume.disk
        self._scanned = scanned
        self._lots = {lot: Tally(tally.bytes, tally.objects) for lot, tally in scanned.items()}
        self._lot_bytes = sum(tally.bytes for tally in scanned.values())
        self._other_bytes = 0  # what a reported fill has beyond the lots' bytes

    def absorb(self, reports: Iterable[StoredReport]) -> None:
        """Takes them in the order of their times."""
        for report in reports:
            self.reported_at = report.time
            self.last_report = max(self.last_report, report.id)
            self._apply(report.content)

    def _apply(self, report: MergedReport) -> None:
        for lot, change in report.changes.items():
            self._set(lot, self._lots.get(lot, EMPTY).plus(change))
        for lot, levels in report.levels.items():
            pairs = zip(self._lots.get(lot, EMPTY), levels, strict=True)
            self._set(lot, Tally._make(old if new is None else new for old, new in pairs))
        if report.disk:
            reported = Disk(*report.disk)
            self.disk = self.disk.after_report(reported) if self.disk else reported
        if report.used is not None:
            self._other_bytes = report.used - self._lot_bytes
            self._move_disk(report.used - self.disk.used if self.disk else 0)

    def _set(self, lot: str, tally: Tally) -> None:
        growth = tally.bytes - self._lots.get(lot, EMPTY).bytes
        self._lots[lot] = tally
        self._lot_bytes += growth
        self._move_disk(growth)

    def _move_disk(self, growth: int) -> None:
        if self.disk and growth:
            # Reports can add up to more than a status field holds. The limit is far beyond any real filesystem.
            used, free = (
                max(-_MAX_DISK, min(each, _MAX_DISK)) for each in (self.disk.used + growth, self.disk.free - growth)
            )
            self.disk = self.disk._replace(used=used, free=free)

    @property
    def file_bytes(self) -> int:
        return saturated(max(self._lot_bytes + self._other_bytes, 0))

    @property
    def disk_growth(self) -> int:
        return self.disk.used - self._scanned_disk.used if self.disk and self._scanned_disk else 0

    def lots(self) -> dict[str, Tally]:
        """Being written here means on top of the bytes and objects: announced, and not on the volume yet."""
        return {lot: tally.at_least_zero().saturated() for lot, tally in self._lots.items()}

    def young(self) -> dict[str, Tally]:
        """The files that the scan found younger than minAge. They are within the bytes and objects."""
        return {
            lot: tally._replace(bytes=0, objects=0)
            for lot, tally in self._scanned.items()
            if tally.bytes_being_written or tally.objects_being_written
        }
