PYTHON ?= python3
MINUTES ?= 10
SEED ?= $(shell date +%s)
UV := .tools/bin/uv
DISKUS := .tools/bin/diskus
BIN := .venv/bin
READY := .venv/ready
COMPILED := .venv/compiled
LOCK := $(UV) pip compile --quiet --universal --generate-hashes --no-header --no-annotate --python-version 3.11
STORAGE_PACKAGES := qemu-system-x86 busybox-static cpio kmod xz-utils nfs-kernel-server glusterfs-server glusterfs-client
# Under emulation, loading pytest's other plugins would take longer than several tests.
STORAGE_TESTS := env PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 $(BIN)/pytest -p timeout -v tests/storage

.PHONY: demo test test-storage test-integrations unit simulate mutate lint docs hooks generate lock bench storage-bench cluster-demo picture cluster-bench

demo: $(READY)
	@$(BIN)/python hack/demo.py

test: $(COMPILED)
	hack/test.sh

test-storage: $(COMPILED)
	hack/packages.sh $(STORAGE_PACKAGES)
	hack/with-storage.sh cephfs,glusterfs $(STORAGE_TESTS)
	hack/with-storage.sh nfs3,nfs4,kcephfs,xfs $(STORAGE_TESTS)

test-integrations: $(COMPILED)
	hack/packages.sh redis-server busybox
	hack/integrations/build.sh
	hack/with-cluster.sh $(BIN)/pytest tests/integrations

unit: $(COMPILED)
	$(BIN)/pytest -n 2 tests/simulator tests/unit

simulate: $(COMPILED)
	MINUTES=$(MINUTES) SEED=$(SEED) $(BIN)/pytest -n 2 -rP tests/simulator/test_simulator.py

mutate: $(COMPILED)
	$(BIN)/python hack/mutate.py

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo
	$(BIN)/python hack/generate.py --check
	"$$(hack/tools.sh)/helm" lint --strict --kube-version 1.30.0 charts/lotkeeper

# The pages link to files outside docs/, and MkDocs takes only one folder.
docs: $(READY)
	rm -rf build/pages && mkdir -p build/pages
	tar -c README.md CHANGELOG.md CONTRIBUTING.md SECURITY.md LICENSE docs examples charts | tar -x -C build/pages
	$(BIN)/mkdocs build

hooks: $(READY)
	$(BIN)/pre-commit install

generate: $(READY)
	$(BIN)/python hack/generate.py

lock: $(UV)
	$(LOCK) --all-extras pyproject.toml -o requirements/runtime.txt
	$(LOCK) --group build -o requirements/build.txt
	$(LOCK) --group dev --constraint requirements/runtime.txt -o requirements/dev.txt

bench: $(COMPILED) $(DISKUS)
	$(BIN)/python -m benchmarks.tree
	$(BIN)/python -m benchmarks.volume
	$(BIN)/python -m benchmarks.slow
	$(BIN)/python -m benchmarks.fetch
	$(BIN)/python -m benchmarks.s3
	$(BIN)/python -m benchmarks.copies
	$(BIN)/python -m benchmarks.review

storage-bench: $(COMPILED)
	hack/packages.sh $(STORAGE_PACKAGES)
	$(BIN)/python -m benchmarks.metadata_requests

cluster-demo: $(READY)
	hack/with-cluster.sh $(BIN)/python -m hack.cluster_demo

picture: $(READY)
	hack/with-cluster.sh $(BIN)/python -m hack.report_picture

cluster-bench: $(COMPILED)
	hack/with-cluster.sh $(BIN)/python -m benchmarks.cluster
	hack/with-cluster.sh $(BIN)/python -m benchmarks.scale
	hack/with-cluster.sh $(BIN)/python -m benchmarks.peers

$(UV):
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Lotkeeper needs Python 3.11 or later; set PYTHON")'
	$(PYTHON) -m venv .tools
	.tools/bin/pip install --quiet --disable-pip-version-check 'uv>=0.14,<1'

$(DISKUS): | $(UV)
	cargo install --quiet --locked --root .tools diskus@0.9.0

$(READY): pyproject.toml requirements/runtime.txt requirements/dev.txt | $(UV)
	$(UV) venv --quiet --allow-existing --python .tools/bin/python .venv
	$(UV) pip sync --quiet --python $(BIN)/python requirements/runtime.txt requirements/dev.txt
	$(UV) pip install --quiet --python $(BIN)/python --no-deps --no-build-isolation --editable .
	@touch $@

# As pip would. Without it, each start of the CLI compiles its imports anew where Python may not write bytecode.
$(COMPILED): $(READY) $(shell find operator -name '*.py')
	@$(BIN)/python -m compileall -qq -j 0 operator .venv/lib || true
	@touch $@
