"""Shows pins or locks."""

from lotkeeper.cli.options import Format
from lotkeeper.cli.output import short_time, show_json, table
from lotkeeper.jsontypes import Json


def show_holds(answer: Json, kind: str, output: Format) -> None:
    if output is Format.JSON:
        show_json(answer)
        return
    rows = [
        (h["holder"], h["path"], h["lot"], h["user"], h["state"], short_time(h["expirationTime"])) for h in answer[kind]
    ]
    table(("HOLDER", "PATH", "LOT", "USER", "STATE", "UNTIL"), rows, empty=f"there are no {kind}")
