"""What the reconcilers work with."""

from dataclasses import dataclass

from lotkeeper.controller.settings import Settings
from lotkeeper.controller.state.cluster import ClusterState
from lotkeeper.kube.certificates import Certificates
from lotkeeper.kube.client import KubeClient
from lotkeeper.store.database import Database


@dataclass(frozen=True)
class Services:
    settings: Settings
    kube: KubeClient
    cluster: ClusterState
    database: Database
    certificates: Certificates
