"""OCI image layouts. To take less than the whole, its index.json would have to be rewritten."""

from lotkeeper.volume.entries.base import MarkedKind

OCI_LAYOUT = MarkedKind("OCI layout", "oci-layout")
