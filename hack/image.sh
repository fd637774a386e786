#!/usr/bin/env bash
# Builds the Dockerfile without Docker or a registry, on a base made from Debian's packages.
# Usage, as root: image.sh NAME ARCHIVE [CHECKOUT]
set -euo pipefail
source "$(dirname "$0")/common.sh"
source /etc/os-release
source=${3:-$ROOT}
buildah=(buildah --root "$CACHE/images" --runroot "$CACHE/images-run")
base=localhost/lotkeeper-base:$VERSION_CODENAME
wheels=$CACHE/wheels-$(digest "$source"/requirements/{build,runtime}.txt)

if ! "${buildah[@]}" inspect --type image "$base" >/dev/null 2>&1; then
  sources=/etc/apt/sources.list.d/debian.sources
  [ -f $sources ] || sources=/etc/apt/sources.list
  mmdebstrap --quiet --variant=apt --include=python3,python3-venv,ca-certificates \
    "$VERSION_CODENAME" "$CACHE/base.tar" $sources
  container=$("${buildah[@]}" from scratch)
  "${buildah[@]}" add --quiet "$container" "$CACHE/base.tar" /
  "${buildah[@]}" commit --quiet --rm "$container" "$base" >/dev/null
  rm "$CACHE/base.tar"
fi

if [ ! -f "$wheels/complete" ]; then
  python=$("${buildah[@]}" from "$base")
  version=$("${buildah[@]}" run --isolation chroot "$python" python3 -c 'import sys; print("%d.%d" % sys.version_info[:2])')
  "${buildah[@]}" rm "$python" >/dev/null
  "$ROOT/.tools/bin/pip" download --quiet --disable-pip-version-check --only-binary :all: --python-version "$version" \
    --dest "$wheels" -r "$source/requirements/build.txt" -r "$source/requirements/runtime.txt"
  touch "$wheels/complete"
fi

"${buildah[@]}" build --quiet --layers --isolation chroot --pull-never --volume "$wheels:/wheels:ro" \
  --build-arg BASE="$base" --build-arg PIP_OPTIONS="--no-index --find-links /wheels" --tag "$1" "$source" >/dev/null
rm -f "$2"
"${buildah[@]}" push --quiet "$1" "docker-archive:$2:$1"
