#!/usr/bin/env bash
# Builds the Python package and the Helm chart into dist/, and prints their version.
# Usage: hack/dist.sh IMAGE_REPOSITORY [TAG]. The chart pulls its image from there. A git tag must be v and the version.
set -euo pipefail
cd "$(dirname "$0")/.."
repository=${1:?name the repository of the image, such as registry.example/lotkeeper}
version=$(sed -n 's/^__version__ = "\(.*\)"/\1/p' operator/lotkeeper/__init__.py)

if [ "${2:-v$version}" != "v$version" ]; then
  echo "The tag is $2, but the source is at version $version. Tag it v$version, or change the version." >&2
  exit 1
fi

make --silent .tools/bin/uv
helm=$(hack/tools.sh)/helm
chart=$(mktemp -d)
trap 'rm -r "$chart"' EXIT
rm -rf dist
.tools/bin/uv build --quiet --build-constraint requirements/build.txt --require-hashes --out-dir dist/python
cp -R charts/lotkeeper/. "$chart"
sed "s|^  repository: lotkeeper$|  repository: $repository|" charts/lotkeeper/values.yaml >"$chart/values.yaml"
"$helm" package "$chart" --destination dist/chart >&2
echo "$version"
