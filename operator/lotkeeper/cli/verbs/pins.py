from typing import Annotated

import typer

from lotkeeper.answers.holds import PinObjects
from lotkeeper.cli.options import Format, Output, TargetOptions, with_target_options
from lotkeeper.cli.output import show_json
from lotkeeper.cli.targets.choice import open_target
from lotkeeper.cli.views.holds import show_holds, show_pin_objects
from lotkeeper.client.routes import PolicyApi
from lotkeeper.errors import UserError


@with_target_options
def command(
    options: TargetOptions,
    name: Annotated[str | None, typer.Argument(help="A LotPin, to list what it mounts or fetches.")] = None,
    path: Annotated[str, typer.Argument(help="A folder, as its pods see it.")] = "/",
    recursive: Annotated[bool, typer.Option("--recursive", "-r", help="List all files below the folder.")] = False,
    output: Output = Format.TEXT,
) -> None:
    if recursive and not name:
        raise UserError("--recursive lists one pin's files; give its name")
    api = open_target(options).api
    answer = _all_pages(api, name, path, recursive) if name else api.list_pins()
    if output is Format.JSON:
        show_json(answer)
    elif isinstance(answer, PinObjects):
        show_pin_objects(answer)
    else:
        show_holds(answer.pins, empty="there are no pins")


def _all_pages(api: PolicyApi, name: str, path: str, recursive: bool) -> PinObjects:
    page = api.list_pin_objects(name, path, recursive=recursive)
    objects = list(page.objects)
    while page.next:
        page = api.list_pin_objects(name, path, recursive=recursive, after=page.next)
        objects += page.objects
    return page.model_copy(update={"objects": objects})
