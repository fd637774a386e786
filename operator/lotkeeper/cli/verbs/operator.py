import os
import socket
from typing import Annotated, Any

import typer

from lotkeeper import __version__, server
from lotkeeper.cli.options import checked
from lotkeeper.controller.settings import Settings
from lotkeeper.lots.times import parse_duration
from lotkeeper.store.retention import Retention


def _setting(name: str, text: str) -> Any:
    return typer.Option(envvar=f"LOTKEEPER_{name}", help=text)


def command(
    database_url: Annotated[str, _setting("DATABASE_URL", "PostgreSQL, or a SQLite file.")] = "sqlite:///lotkeeper.db",
    name: Annotated[str, _setting("NAME", "Of its Service, Lease and webhook configurations.")] = "lotkeeper",
    namespace: Annotated[str, _setting("NAMESPACE", "Its own namespace.")] = "lotkeeper",
    watch_namespaces: Annotated[str, _setting("WATCH_NAMESPACES", "Separated by commas. Default: all.")] = "",
    image: Annotated[str, _setting("IMAGE", "The image of the Jobs.")] = f"lotkeeper:{__version__}",
    image_pull_policy: Annotated[str, _setting("IMAGE_PULL_POLICY", "For the Jobs.")] = "IfNotPresent",
    image_pull_secrets: Annotated[str, _setting("IMAGE_PULL_SECRETS", "For the Jobs, separated by commas.")] = "",
    api_url: Annotated[str, _setting("API_URL", "At which Jobs reach it. Default: its Service.")] = "",
    has_peers: Annotated[bool, _setting("HAS_PEERS", "Book racing requests in SQL, for other replicas.")] = False,
    issue_certificate: Annotated[bool, _setting("ISSUE_CERTIFICATE", "Else another fills the Secret.")] = True,
    certificate_secret: Annotated[str, _setting("CERTIFICATE_SECRET", "Default: NAME-tls.")] = "",
    certificate_lifetime: Annotated[str, _setting("CERTIFICATE_LIFETIME", "Renewed after two thirds.")] = "90d",
    certificate_hosts: Annotated[str, _setting("CERTIFICATE_HOSTS", "Further ones, separated by commas.")] = "",
    history_days: Annotated[int, _setting("HISTORY_DAYS", "How long runs and deleted files stay on record.")] = 30,
    history_rows: Annotated[int, _setting("HISTORY_ROWS", "The most rows in each table of history.")] = 2_000_000,
    bind_address: Annotated[str, _setting("BIND_ADDRESS", "Default: all.")] = "",
    webhook_port: int = 9443,
    api_port: int = 8443,
    health_port: int = 8080,
    json_logs: Annotated[bool, _setting("JSON_LOGS", "One JSON object a line.")] = True,
) -> None:
    settings = Settings(
        name=name,
        namespace=namespace,
        identity=f"{socket.gethostname()}-{os.getpid()}",
        image=image,
        database_url=database_url,
        api_url=api_url.rstrip("/") or f"https://{name}.{namespace}.svc:8443",
        image_pull_policy=image_pull_policy,
        image_pull_secrets=tuple(filter(None, image_pull_secrets.split(","))),
        namespaces=tuple(filter(None, watch_namespaces.split(","))),
        has_peers=has_peers,
        issues_certificate=issue_certificate,
        certificate_secret=certificate_secret or f"{name}-tls",
        certificate_lifetime=checked("--certificate-lifetime", parse_duration, certificate_lifetime),
        certificate_hosts=tuple(filter(None, certificate_hosts.split(","))),
        retention=Retention(history_days, history_rows),
        bind_address=bind_address,
        webhook_port=webhook_port,
        api_port=api_port,
        health_port=health_port,
    )
    server.run(settings, json_logs=json_logs)
