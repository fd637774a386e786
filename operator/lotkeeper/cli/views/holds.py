"""Shows pins or locks, and a pin's files."""

from lotkeeper.answers.holds import HoldInfo, PinObjects
from lotkeeper.cli.output import note, short_time, table
from lotkeeper.lots.quantities import round_size


def show_holds(holds: list[HoldInfo], empty: str) -> None:
    rows = [(h.holder, h.path, h.lot, h.user, h.state, short_time(h.expiration_time)) for h in holds]
    table(("HOLDER", "PATH", "LOT", "USER", "STATE", "UNTIL"), rows, empty=empty)


def show_pin_objects(listed: PinObjects) -> None:
    rows = [
        (each.path + "/" * (each.type == "Folder"), each.state, each.files, round_size(each.size), each.cache_path)
        for each in listed.objects
    ]
    empty = f"{listed.pin} mounts or fetches no files in {listed.total.path}"
    table(("PATH", "STATE", "FILES", "SIZE", "IN THE CACHE"), rows, empty=empty)
    if listed.total.message:
        note(f"{listed.total.state}: {listed.total.message}")
