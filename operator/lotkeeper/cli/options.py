"""The options that verbs share."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, fields
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from lotkeeper.clock import clock
from lotkeeper.errors import UserError
from lotkeeper.lots.times import parse_time

_WITHOUT_ARGUMENTS = ("check", "scan", "purge", "plan", "tree", "history", "report", "validate", "export", "pins")
_FOR_ONE_VOLUME = ("scan", "plan", "purge", "evict", "validate", "history")  # The verbs that --volume narrows.
_FILE_OPTIONS = ("-f", "--filename", "--against")

Value = TypeVar("Value")


class Format(StrEnum):
    TEXT = "text"
    JSON = "json"


Output = Annotated[Format, typer.Option("-o", "--output", help="The format of the answer.")]
Files = Annotated[
    list[str] | None, typer.Option("-f", "--filename", metavar="PATH", help="Manifests: files, folders or -.")
]
At = Annotated[str | None, typer.Option(metavar="TIME", help="Judge the lots at this time, not now.")]
CachePath = Annotated[
    str,
    typer.Argument(
        metavar="PATH", help="A path within the cache, such as /astro/x.fits; with --root it may be relative."
    ),
]
Namespace = Annotated[str | None, typer.Option("-n", "--namespace", help="Default: that of the context.")]
Context = Annotated[str | None, typer.Option(help="The kubeconfig context.")]
Kubeconfig = Annotated[str | None, typer.Option(metavar="FILE", help="Default: as for kubectl.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Delete nothing, and say what would go.")]


@dataclass(frozen=True)
class TargetOptions:
    """Which cache a verb works on."""

    files: Files = None
    root: Annotated[
        str | None, typer.Option(metavar="DIR", help="With -f: the top folder of the volume, or a bucket's url.")
    ] = None
    state: Annotated[Path | None, typer.Option(metavar="FILE", help="With --root: the SQLite file of its record.")] = (
        None
    )
    policy: Annotated[str | None, typer.Option(metavar="NAME", help="The LotPolicy, if there are several.")] = None
    volume: Annotated[str | None, typer.Option(metavar="CLAIM", help="Only this volume; with --root, its name.")] = None
    namespace: Namespace = None
    context: Context = None
    kubeconfig: Kubeconfig = None
    token: Annotated[str | None, typer.Option(envvar="LOTKEEPER_TOKEN", help="For Lotkeeper's API.")] = None


def with_target_options(verb: Callable[..., None]) -> Callable[..., None]:
    """Gives a verb the options of `TargetOptions`, gathered in its first parameter."""
    own = list(inspect.signature(verb).parameters.values())[1:]
    shared = [
        inspect.Parameter(f.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=f.type)
        for f in fields(TargetOptions)
    ]

    @functools.wraps(verb)
    def command(**given: Any) -> None:
        options = TargetOptions(**{parameter.name: given.pop(parameter.name) for parameter in shared})
        _refuse_ineffective(options, verb.__module__.rpartition(".")[2])
        verb(options, **given)

    command.__signature__ = inspect.Signature(own + shared)  # type: ignore[attr-defined]
    command.__annotations__ = {parameter.name: parameter.annotation for parameter in own + shared}
    return command


def _refuse_ineffective(options: TargetOptions, verb: str) -> None:
    """Refuse options that would be ignored, since the answer would not be about what the user has in mind."""
    if options.files and (options.context or options.kubeconfig):
        option = "--context" if options.context else "--kubeconfig"
        raise UserError(f"{option} chooses a cluster, but -f works without one; leave out one of them")
    if options.volume is not None and not (options.root or options.state) and verb not in _FOR_ONE_VOLUME:
        raise UserError(f"--volume: `{verb}` covers all of the policy's volumes; leave the option out")


def spread_files(arguments: list[str]) -> list[str]:
    """Reads `-f a b`, as a shell's glob gives it, as `-f a -f b`."""
    if not arguments or arguments[0] not in _WITHOUT_ARGUMENTS:
        return arguments
    spread: list[str] = []
    for argument in arguments:
        last_option = spread[-2] if len(spread) > 1 else ""  # with its one value after it
        if last_option in _FILE_OPTIONS and (argument == "-" or not argument.startswith("-")):
            spread.append(last_option)
        spread.append(argument)
    return spread


def checked(option: str, parse: Callable[[str], Value], text: str) -> Value:
    try:
        return parse(text)
    except ValueError as error:
        raise UserError(f"{option}: {error}") from None


def instant(option: str, text: str | None) -> int | None:
    return None if text is None else checked(option, parse_time, text)


def instant_or_now(text: str | None) -> int:
    at = instant("--at", text)
    return clock() if at is None else at
