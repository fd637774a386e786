name: test
on:
  push: {branches: [main]}
  pull_request:
  workflow_call:
permissions: {contents: read}
jobs:
  kind:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with: {fetch-depth: 0} # the tests upgrade from the last release
      - run: sudo apt-get update && sudo apt-get install -y btrfs-progs ceph-fuse ceph-mds ceph-mgr ceph-mon ceph-osd lua5.4 pgbouncer postgresql prometheus python3-venv xfsprogs xrootd-client xrootd-server xrootd-server-plugins
      # As root, since some tests mount filesystems and make network namespaces.
      - run: sudo env "PATH=$PATH" .ci/run
