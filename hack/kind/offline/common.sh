# Sourced by the other scripts here.
source "$(dirname "${BASH_SOURCE[0]}")/../../common.sh"
PROGRAMS=$(tools_folder)
WORK=$CACHE/offline-$(digest "$OFFLINE/debian.sh") # what that script fetches, and the engine's images
NODE_IMAGE=localhost/node:$(digest "$OFFLINE"/{programs,node,images.sh})
BASE_IMAGE=localhost/base:test
# The engine's only source of Debian packages and wheels, on its own loopback.
MIRROR_PORT=8100
MIRROR=http://127.0.0.1:$MIRROR_PORT

# debian.sh runs once for each release, which RELEASE names, and mirrors the wheels that its image needs.
unpack_released() { unpack_release "${RELEASE:?}" "$1"; }
