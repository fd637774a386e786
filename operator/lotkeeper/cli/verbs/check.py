from typing import Annotated

import typer

from lotkeeper.cli.options import At, Files, Format, Output, instant_or_now
from lotkeeper.cli.output import note, say, show_json
from lotkeeper.errors import UserError
from lotkeeper.jsontypes import Json
from lotkeeper.lots.ownership import Caller
from lotkeeper.manifests.bundle import Finding
from lotkeeper.manifests.documents import load
from lotkeeper.manifests.review import review

Against = Annotated[
    list[str] | None,
    typer.Option(metavar="PATH", help="The manifests in force. If -f holds no policy, it adds to these."),
]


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
    caller = (
        Caller(user or "the caller", tuple(groups or ()), administrator) if user or groups or administrator else None
    )
    try:
        result = review(load(files), load(against or ()), instant_or_now(at), caller)
    except UserError as error:
        if output is Format.JSON:
            show_json({"valid": False, "error": str(error), "violations": []})
        raise
    if output is Format.JSON:
        violations = [_as_json(finding) for finding in result.findings]
        show_json(
            {"valid": not violations, "counts": result.counts, "violations": violations, "warnings": result.warnings}
        )
    else:
        for warning in result.warnings:
            note(f"warning: {warning}")
        for finding in result.findings:
            say(str(finding))
        counts = ", ".join(f"{count} {kind}" for kind, count in result.counts.items())
        say(
            f"{len(result.findings)} violation{'s' * (len(result.findings) > 1)}"
            if result.findings
            else f"valid: {counts}"
        )
    if result.findings:
        raise typer.Exit(1)


def _as_json(finding: Finding) -> Json:
    document, violation = finding
    subject = {"kind": document.kind, "name": document.name}
    place = {"file": document.source, "line": document.line(violation.field)}
    return subject | {"reason": violation.reason, "field": violation.field, "message": violation.message} | place
