"""Opens the target that the options name."""

from lotkeeper.cli.options import TargetOptions
from lotkeeper.cli.targets.base import Target
from lotkeeper.errors import UserError


def open_target(options: TargetOptions) -> Target:
    # Each is imported only if it is chosen: the kubernetes package takes longer to load than a small scan lasts.
    if options.files:
        from lotkeeper.cli.targets.files import FilesTarget

        return FilesTarget(options)
    if options.root or options.state:
        raise UserError("--root and --state work on a folder, and need the manifests; add -f PATH")
    from lotkeeper.cli.targets.cluster import ClusterTarget

    return ClusterTarget(options)
