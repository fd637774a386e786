name: test
on:
  push: {branches: [main]}
  pull_request:
permissions: {contents: read}
jobs:
  kind:
    runs-on: ubuntu-24.04
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: azure/setup-helm@v4
      - uses: helm/kind-action@v1
        with: {install_only: true}
      - run: sudo apt-get update && sudo apt-get install -y lua5.4 postgresql python3-venv xrootd-client xrootd-server xrootd-server-plugins
      # As root, since some tests mount filesystems and make network namespaces.
      - run: sudo env "PATH=$PATH" .ci/run
