"""The chart with cert-manager's controllers and CA injector."""

import ssl

from cryptography.x509 import load_pem_x509_certificate

from tests.builders import eventually, lot, policy
from tests.e2e import cluster, nodes
from tests.e2e.cluster import HOME, kubectl
from tests.integrations.programs import built, prepare_for


def served():
    nodes.reach_the_service()
    return load_pem_x509_certificate(ssl.get_server_certificate((f"lotkeeper.{HOME}.svc", 443)).encode())


def test_it_is_turned_on_renews_and_is_turned_off_again(start, space, tmp_path):
    prepare_for("cert-manager", "cert-manager")
    start("cert-manager", built() / "cert-manager")
    space.cache()
    space.apply(policy())
    for number, enabled in enumerate([True, False, True, False]):
        cluster.install(certificate={"certManager": {"enabled": enabled}})
        assert (served().issuer.rfc4514_string() == "CN=lotkeeper-ca") == enabled
        if enabled:
            before = served()
            kubectl("delete", "secret", "-n", HOME, "lotkeeper-cert-manager-tls")
            eventually(lambda before=before: served() != before)
        space.settle(lot(f"lot-{number}"))
        space.scan()  # so a Job trusts it too
    assert space.client(tmp_path).room("/") == (None, None)
