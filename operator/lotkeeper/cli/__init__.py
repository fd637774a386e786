"""The command line, one module a verb. Verbs import what they need when they run, so that `--help` is quick."""

import gc
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from lotkeeper import __version__
from lotkeeper.cli.options import spread_files
from lotkeeper.errors import UserError
from lotkeeper.lots.paths import printable

VERBS = (
    *("check", "tree", "owner", "capacity", "past", "why", "history", "report", "doctor"),
    *("scan", "plan", "purge", "evict", "pins", "locks", "transfers", "locate", "du", "validate"),
    *("import", "export", "watch", "operator", "job", "uninstall"),
)
_FOR_THE_CHART = ("job", "uninstall")

app = typer.Typer(no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
for _verb in VERBS:
    _module = import_module(f"{__name__}.{_verb}{'_' * (_verb == 'import')}")
    app.command(_verb, hidden=_verb in _FOR_THE_CHART)(_module.command)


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
