"""Notices folders that have become entries since the walk, as when a writer puts the marker last."""

from contextlib import closing

from lotkeeper.lots.paths import parent_of, upwards
from lotkeeper.volume.entries.recognition import FoundEntry, Recogniser
from lotkeeper.volume.layouts.objects import File
from lotkeeper.volume.run import VolumeRun

_MOST_REMEMBERED = 100_000


class NewEntries:
    """It looks at each folder once, before the first file below it goes. After that it would not be whole anyway."""

    def __init__(self, run: VolumeRun) -> None:
        self._run = run
        self._is_within_one: dict[str, bool] = {}

    def among(self, files: list[File]) -> list[int]:
        """The positions of those that are within one."""
        if self._run.order.task.evict_path:  # which may take a part
            return []
        if len(self._is_within_one) > _MOST_REMEMBERED:
            self._is_within_one.clear()
        folders = [file.folder if file.name else parent_of(file.folder) for file in files]
        if unseen := set(folders) - self._is_within_one.keys():
            self._run.cache.rewind()
            with closing(self._run.cache.reopened()) as storage:
                recogniser = Recogniser(self._run.policy, storage)
                for folder in sorted(unseen):
                    self._look_down_to(folder, recogniser)
        return [position for position, folder in enumerate(folders) if self._is_within_one[folder]]

    def _look_down_to(self, path: str, recogniser: Recogniser) -> None:
        is_within = False
        for folder in reversed(list(upwards(path))):
            if folder not in self._is_within_one:
                self._is_within_one[folder] = is_within or self._has_become_one(folder, recogniser)
            is_within = self._is_within_one[folder]

    def _has_become_one(self, path: str, recogniser: Recogniser) -> bool:
        run = self._run
        run.progress("looking for new entries")
        try:
            folder = run.cache.open(path)
            return run.may_have_changed(folder.stat()) and isinstance(recogniser.recognise(folder, None), FoundEntry)
        except OSError:
            return False  # deleting will fail too, and say why
