from typing import Annotated

import typer

from lotkeeper.answers.base import Answer
from lotkeeper.cli.options import At, Files, Format, Output, instant_or_now
from lotkeeper.cli.output import note, say, show_json
from lotkeeper.errors import UserError
from lotkeeper.lots.ownership import Caller
from lotkeeper.manifests.bundle import Finding
from lotkeeper.manifests.documents import load
from lotkeeper.manifests.review import Review, review

Against = Annotated[
    list[str] | None,
    typer.Option(metavar="PATH", help="The manifests in force. If -f holds no policy, it adds to these."),
]


class ViolationInfo(Answer):
    kind: str
    name: str
    reason: str
    field: str
    message: str
    file: str
    line: int | None


class CheckResult(Answer):
    valid: bool
    counts: dict[str, int]
    violations: list[ViolationInfo]
    warnings: list[str]


class CheckFailure(Answer):
    """The manifests could not be read."""

    valid: bool
    error: str
    violations: list[ViolationInfo]


def command(
    files: Files = None,
    against: Against = None,
    user: Annotated[str | None, typer.Option("--as", help="Judge ownership too, as a change by this user.")] = None,
    groups: Annotated[list[str] | None, typer.Option("--as-group", help="That user's groups.")] = None,
    administrator: Annotated[bool, typer.Option("--as-administrator", help="As an administrator.")] = False,
    at: At = None,
    output: Output = Format.TEXT,
) -> None:

    if not files:
        raise UserError("there is nothing to check; give manifests with -f PATH")
    caller = None
    if user or groups or administrator:
        caller = Caller(user or "the caller", tuple(groups or ()), administrator)
    try:
        result = review(load(files), load(against or ()), instant_or_now(at), caller)
    except UserError as error:
        if output is Format.JSON:
            show_json(CheckFailure(valid=False, error=str(error), violations=[]))
        raise
    if output is Format.JSON:
        violations = [_violation_info(finding) for finding in result.findings]
        show_json(
            CheckResult(valid=not violations, counts=result.counts, violations=violations, warnings=result.warnings)
        )
    else:
        _show(result)
    if result.findings:
        raise typer.Exit(1)


def _violation_info(finding: Finding) -> ViolationInfo:
    document, violation = finding
    return ViolationInfo(
        kind=document.kind,
        name=document.name,
        reason=violation.reason,
        field=violation.field,
        message=violation.message,
        file=document.source,
        line=document.line(violation.field),
    )


def _show(result: Review) -> None:
    for warning in result.warnings:
        note(f"warning: {warning}")
    for finding in result.findings:
        say(str(finding))
    if not result.findings:
        say("valid: " + ", ".join(f"{count} {kind}" for kind, count in result.counts.items()))
    elif len(result.findings) == 1:
        say("1 violation")
    else:
        say(f"{len(result.findings)} violations")
