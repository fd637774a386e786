from lotkeeper.answers.lots import LotList
from lotkeeper.cli.options import At, Format, Output, TargetOptions, instant_or_now, with_target_options
from lotkeeper.cli.output import show_json
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.cli.views.tree import show_tree


@with_target_options
def command(options: TargetOptions, at: At = None, output: Output = Format.TEXT) -> None:

    now = instant_or_now(at)
    ledger = open_target(options).ledger(now)
    if output is Format.JSON:
        show_json(LotList.of(ledger, now))
    else:
        show_tree(ledger, now)
