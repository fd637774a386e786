import logging
import signal
import threading
from pathlib import Path
from typing import Annotated

import typer

from lotkeeper.cli.options import checked
from lotkeeper.client.api import SERVICE_ACCOUNT_TOKEN, Client
from lotkeeper.errors import UserError
from lotkeeper.lots.times import parse_duration
from lotkeeper.volume.sidecar import watch


def command(
    root: Annotated[
        Path, typer.Option(exists=True, file_okay=False, help="The folder that the lot path / stands for.")
    ],
    url: Annotated[str, typer.Option(envvar="LOTKEEPER_URL", help="Such as https://lotkeeper.lotkeeper.svc:8443.")],
    namespace: Annotated[str, typer.Option("-n", "--namespace", envvar="LOTKEEPER_NAMESPACE", help="The policy's.")],
    policy: Annotated[str, typer.Option(metavar="NAME", help="The LotPolicy.")],
    volume: Annotated[str, typer.Option(metavar="CLAIM", help="The claim that is mounted there.")],
    ca_file: Annotated[Path | None, typer.Option(exists=True, help="ca.crt of the ConfigMap lotkeeper-ca.")] = None,
    token_file: Annotated[Path | None, typer.Option(exists=True, help="Default: the pod's service account.")] = None,
    interval: Annotated[str, typer.Option(help="The time between two reports.")] = "1s",
) -> None:

    seconds = checked("--interval", parse_duration, interval) / 1000
    if not (token := token_file or SERVICE_ACCOUNT_TOKEN).exists():
        raise UserError("there is no service account token here; give --token-file")
    try:
        client = Client(url, namespace, policy, token=token, ca_file=ca_file)
    except (ValueError, OSError) as error:
        raise UserError(f"--url or --ca-file: {error}") from None
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    stop = threading.Event()
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    watch(str(root), lambda report: client.report(volume, **report), max(seconds, 0.1), stop)
