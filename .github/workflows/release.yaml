name: release
on:
  push: {tags: ["v*"]}
permissions: {contents: read}
jobs:
  test:
    uses: ./.github/workflows/test.yaml

  # Everything is built before anything is published, so a failed build leaves no half of a release.
  image-and-chart:
    needs: test
    runs-on: ubuntu-24.04
    permissions: {contents: read, packages: write}
    steps:
      - uses: actions/checkout@v4
        with: {persist-credentials: false}
      - name: Build
        run: |
          registry=ghcr.io/${GITHUB_REPOSITORY_OWNER,,}
          version=$(hack/dist.sh "$registry/lotkeeper" "$GITHUB_REF_NAME")
          docker build --tag "$registry/lotkeeper:$version" \
            --label "org.opencontainers.image.source=$GITHUB_SERVER_URL/$GITHUB_REPOSITORY" \
            --label "org.opencontainers.image.version=$version" \
            --label "org.opencontainers.image.revision=$GITHUB_SHA" .
          test "$(docker run --rm "$registry/lotkeeper:$version" --version)" = "lotkeeper $version"
          printf 'REGISTRY=%s\nVERSION=%s\n' "$registry" "$version" >>"$GITHUB_ENV"
      - uses: actions/upload-artifact@v4
        with: {name: python, path: dist/python/lotkeeper-*}
      - name: Publish
        env:
          TOKEN: ${{ github.token }}
        run: |
          helm=$(hack/tools.sh)/helm
          docker login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          "$helm" registry login ghcr.io --username "$GITHUB_ACTOR" --password-stdin <<<"$TOKEN"
          docker push "$REGISTRY/lotkeeper:$VERSION"
          "$helm" push "dist/chart/lotkeeper-$VERSION.tgz" "oci://$REGISTRY/charts"

  # Last, since PyPI never takes a version twice.
  package:
    needs: image-and-chart
    runs-on: ubuntu-24.04
    environment: pypi
    permissions: {id-token: write}
    steps:
      - uses: actions/download-artifact@v4
        with: {name: python, path: dist}
      - uses: pypa/gh-action-pypi-publish@release/v1
