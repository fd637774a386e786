from dataclasses import replace
from typing import Annotated

import typer

from lotkeeper.cli.options import Context, Kubeconfig, Namespace, TargetOptions, checked
from lotkeeper.cli.output import note
from lotkeeper.cli.views.manifests import ManifestFormat, ManifestOutput, show_commented
from lotkeeper.errors import UserError
from lotkeeper.lots.paths import normalise
from lotkeeper.manifests.fields import is_name, parse_capacity
from lotkeeper.starter.draft import Choices, draft
from lotkeeper.starter.findings import Hints, look_at
from lotkeeper.starter.owners import is_text


def command(
    claim: Annotated[str | None, typer.Argument(metavar="CLAIM", help="The cache's PersistentVolumeClaim.")] = None,
    root: Annotated[str | None, typer.Option(metavar="DIR", help="Look at this folder, and use no cluster.")] = None,
    policy: Annotated[str | None, typer.Option(metavar="NAME", help="Of the LotPolicy. Default: the claim's.")] = None,
    sub_path: Annotated[str | None, typer.Option(metavar="DIR", help="Look only at this folder of it.")] = None,
    capacity: Annotated[str | None, typer.Option(metavar="SIZE", help="How much the cache may hold.")] = None,
    user: Annotated[
        int | None, typer.Option("--run-as-user", min=0, max=2**31 - 1, help="Default: the user of the cache's pod.")
    ] = None,
    image: Annotated[str | None, typer.Option(help="For the Job that looks. Default: the operator's.")] = None,
    namespace: Namespace = None,
    context: Context = None,
    kubeconfig: Kubeconfig = None,
    output: ManifestOutput = ManifestFormat.YAML,
) -> None:

    if not (claim or root):
        raise UserError("there is nothing to look at; name a PersistentVolumeClaim, or give a folder with --root DIR")
    for option, name in (("CLAIM", claim), ("--policy", policy), ("--namespace", namespace)):
        if name is not None and not is_name(name):
            raise UserError(f"{option}: {name!r} is not a Kubernetes name; use lower-case letters, digits and '-'")
    folder = None if sub_path is None else checked("--sub-path", normalise, sub_path)
    if not is_text(folder or ""):
        raise UserError("--sub-path: a manifest cannot hold a name that is not UTF-8; rename the folder")
    size = None if capacity is None else checked("--capacity", parse_capacity, capacity)
    choices = Choices(policy or claim or "cache", claim or "cache", namespace, capacity=size, user=user)

    if root:
        found = look_at(root, Hints(folder), note)
    else:
        # The kubernetes package takes longer to load than a look at a small folder lasts.
        from lotkeeper.cli.targets.claim import UnmanagedClaim
        from lotkeeper.cli.targets.connection import Connection

        connection = Connection(TargetOptions(namespace=namespace, context=context, kubeconfig=kubeconfig))
        on_cluster = UnmanagedClaim(connection, choices.claim)
        found = on_cluster.look(folder, image, user)
        choices = replace(choices, namespace=connection.namespace, claim_size=on_cluster.size)

    drafts = draft(found, choices)
    show_commented([(each.manifest, each.comments) for each in drafts], output)
    for warning in (*found.warnings, *(each.warning for each in drafts if each.warning)):
        note(f"warning: {warning}")
    if not claim:
        note("note: the policy names the claim `cache`, which is a guess; on a cluster, set spec.volumes.claimNames")
