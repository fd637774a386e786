"""The table of verbs, and the program's entry."""

import gc
import os
import sys
from importlib import import_module
from keyword import iskeyword
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from lotkeeper import __version__
from lotkeeper.cli.options import spread_files
from lotkeeper.errors import UserError
from lotkeeper.lots.paths import printable

VERBS = {
    "init": "Look at a cache as it is, and print manifests to start from. Deletes nothing.",
    "check": "Validate manifests as a whole. Exits 0 if valid, 1 on violations, 2 if unreadable.",
    "tree": "Show the lots, with their usage against their dedicated bytes.",
    "owner": "Show whose file a path is.",
    "capacity": "Show what a lot has left for children in a window of time.",
    "past": "List the lots that are past a limit.",
    "why": "Say where a file went, or what protects it.",
    "history": "List past runs, the files that one deleted or would have, or a lot's usage.",
    "report": "Write one HTML page: fill, usage, reservations, entries, copies, sessions and purges.",
    "doctor": "Check the webhook, database, claims and Jobs, and say how to fix each fault. Exits 1 on any.",
    "scan": "Count each lot's files.",
    "plan": "Show what a purge would take from each lot, and why. Deletes nothing.",
    "purge": "Delete files by the policy's rules. Exits 3 if it falls short.",
    "evict": "Empty a path or a lot at once. Pins, locks, purge.keep and purge.minAge still hold.",
    "pins": "List the pinned paths, or one pin's files as its pods see them.",
    "locks": "List the locks on files.",
    "transfers": "List the files that pins and locks fetch.",
    "copies": "Show which files lack copies, and which are being copied. Exits 1 while any lack one.",
    "locate": "List the volumes that hold a file, here and at the peers. Exits 1 if none does.",
    "peers": "List the peers, with what was harvested from each. Exits 1 if any is not up to date.",
    "harvest": "Read the peers' inventories now.",
    "du": "Show the size of a folder and of those in it, by the inventory.",
    "validate": "Compare the volumes with the inventory. Exits 1 on findings, unless it repairs them.",
    "import": "Print manifests for the lots of LotMan or Pelican. Exits 1 if they clash.",
    "export": "Print the lots as LotMan's JSON.",
    "watch": "Report a volume's fill and its file events between scans, as a sidecar of the cache.",
    "operator": "Run the operator, as the chart does.",
    "job": "Get an order from the operator and carry it out. This is what a Job's pod runs.",
    "look": "Print what a volume holds, for init. This is what its Job's pod runs.",
    "uninstall": "Take the finalizers off the Lots, and delete the Jobs. The chart runs this when it is uninstalled.",
}
_HIDDEN = ("job", "look", "uninstall")  # only pods run these


class _LazyVerbs(TyperGroup):
    """Imports only the verb that is asked for. All of them together would take seconds."""

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        verb = next(iter(args), "")
        if verb in VERBS:
            module = import_module(f"lotkeeper.cli.verbs.{verb}_" if iskeyword(verb) else f"lotkeeper.cli.verbs.{verb}")
            alone = typer.Typer(add_completion=False, rich_markup_mode=None)
            alone.command(verb, help=VERBS[verb])(module.command)
            self.add_command(typer.main.get_command(alone))
        return super().resolve_command(ctx, args)


def _not_loaded() -> None:
    """Stands for each verb in --help and in the shell's completion."""


app = typer.Typer(cls=_LazyVerbs, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
for _verb, _summary in VERBS.items():
    app.command(_verb, help=_summary, hidden=_verb in _HIDDEN)(_not_loaded)


@app.callback(invoke_without_command=True, context_settings={"help_option_names": ["-h", "--help"]})
def _about(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Shares out the space of cache volumes. Verbs work on a cluster, or with -f on files and a folder."""
    if version:
        typer.echo(f"lotkeeper {__version__}")
        raise typer.Exit


def main() -> None:
    gc.set_threshold(100_000)  # by default, looking for cycles takes a third of the time to load many lots
    try:
        app(spread_files(sys.argv[1:]))
    except UserError as error:
        sys.stderr.write("".join(f"error: {printable(line)}\n" for line in str(error).split("\n")))
        sys.exit(getattr(error, "exit_code", 2))
    except BrokenPipeError:  # as in `lotkeeper tree | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
