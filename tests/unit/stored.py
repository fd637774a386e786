"""Manifests as the API server would return them."""

from lotkeeper.clock import clock
from lotkeeper.controller.state.authorship import ANNOTATION, Authorship
from lotkeeper.lots.times import rfc3339


def stored(manifest, version, uid=None, author=None, at=None, **status):
    metadata = {"namespace": "n", "uid": uid or manifest["metadata"]["name"], "resourceVersion": str(version)}
    metadata |= {"generation": version, "creationTimestamp": rfc3339(clock())}
    metadata |= {
        "annotations": {ANNOTATION: Authorship(author, at or clock()).text(manifest["spec"])} if author else {}
    }
    return manifest | {"metadata": manifest["metadata"] | metadata, "status": status}


def accepted(manifest, version, **more):
    return stored(manifest, version, acceptedSpec=manifest["spec"], acceptedGeneration=version, **more)
