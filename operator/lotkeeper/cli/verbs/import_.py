from typing import Annotated

import typer

from lotkeeper.cli.options import instant_or_now
from lotkeeper.cli.output import note
from lotkeeper.cli.views.manifests import ManifestFormat, ManifestOutput, show_manifests
from lotkeeper.errors import UserError
from lotkeeper.manifests.documents import Document
from lotkeeper.manifests.fields import is_name
from lotkeeper.manifests.importers.detect import convert
from lotkeeper.manifests.review import review


def command(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="LotMan's database or JSON, a Pelican configuration, or -.")
    ],
    policy: Annotated[str, typer.Option(metavar="NAME", help="The name of the LotPolicy.")] = "cache",
    output: ManifestOutput = ManifestFormat.YAML,
) -> None:

    if not is_name(policy):
        raise UserError(f"--policy: {policy!r} is not a Kubernetes name; use lower-case letters, digits and '-'")
    conversion = convert(file, policy, instant_or_now(None))
    manifests = conversion.manifests()
    show_manifests(manifests, output)
    result = review([Document(manifest) for manifest in manifests], [], instant_or_now(None), None)
    for text in (*conversion.notes, *result.warnings):
        note(f"note: {text}")
    for finding in result.findings:
        note(f"clash: {finding}")
    if result.findings:
        raise typer.Exit(1)
