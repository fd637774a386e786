import json

from lotkeeper.cli.output import note
from lotkeeper.protocol import adapter, to_wire
from lotkeeper.starter.findings import Findings, Hints, look_at


def command(root: str, hints: str) -> None:
    found = look_at(root, adapter(Hints).validate_python(json.loads(hints)), note)
    print(to_wire(Findings, found).decode())
