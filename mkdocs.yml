# `make docs` builds the manual into build/site, from the pages and files that it has gathered in build/pages.
site_name: Lotkeeper
site_description: A Kubernetes operator that shares out the space of cache volumes
docs_dir: build/pages
site_dir: build/site
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme: {name: mkdocs, highlightjs: false}
extra_css: [docs/site.css]
nav:
  - Begin:
      - Overview: README.md
      - docs/getting-started.md
      - docs/concepts.md
  - Tasks:
      - docs/tasks/model-cache.md
      - docs/tasks/ci-cache.md
      - docs/tasks/xrootd-and-pelican.md
      - docs/tasks/tenants.md
      - docs/tasks/mirroring.md
      - docs/tasks/training-data.md
      - docs/lotman.md
      - examples/README.md
  - Running it:
      - docs/operating.md
      - docs/storage.md
      - docs/upgrading.md
      - docs/gitops.md
      - docs/monitoring.md
      - docs/security.md
  - Reference:
      - docs/reference.md
      - docs/cli.md
      - docs/purging.md
      - docs/entries.md
      - docs/xrootd.md
      - docs/pins.md
      - docs/sources.md
      - docs/sessions.md
      - docs/inventory.md
      - docs/copies.md
      - docs/buckets.md
      - docs/peers.md
      - docs/api.md
      - docs/library.md
      - docs/database.md
  - The project:
      - docs/architecture.md
      - docs/benchmarks.md
      - CHANGELOG.md
      - CONTRIBUTING.md
      - SECURITY.md
