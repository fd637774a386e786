import typer

from lotkeeper.answers.peers import PeerInfo
from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import note, short_time, show_json, table
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.errors import UserError


@with_target_options
def command(options: TargetOptions, output: Output = Format.TEXT) -> None:
    if options.files:
        raise UserError("only the operator harvests peers; leave out -f, and ask a cluster")
    answer = open_target(options).api.list_peers()
    behind = [peer for peer in answer.peers if peer.reason != "Harvested"]
    if output is Format.JSON:
        show_json(answer)
    else:
        rows = [row for peer in answer.peers for row in _rows(peer)]
        table(("PEER", "STATE", "VOLUME", "UP", "FILES", "AS-OF", "URL"), rows, empty="the policy has no peers")
        for peer in behind:
            note(peer.message)
    if behind:
        raise typer.Exit(1)


def _rows(peer: PeerInfo) -> list[list[object]]:
    volumes: list[list[object]] = [
        [each.name, "yes" if each.up else "no", f"{each.files:,}", short_time(each.harvest_time), each.url]
        for each in peer.volumes
    ]
    return [[peer.name, peer.reason, *cells] for cells in volumes or [[None] * 5]]
