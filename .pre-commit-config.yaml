# `make hooks` installs these. They run the locked tools in .venv, so they agree with `make lint`.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        language: system
        entry: .venv/bin/ruff check --fix --force-exclude
        types: [python]
      - id: ruff-format
        name: ruff format
        language: system
        entry: .venv/bin/ruff format --force-exclude
        types: [python]
      - id: mypy
        name: mypy
        language: system
        entry: .venv/bin/mypy
        files: ^(operator/|pyproject\.toml$)
        pass_filenames: false
      - id: import-linter
        name: import-linter
        language: system
        entry: .venv/bin/lint-imports --no-logo
        files: ^(operator/|pyproject\.toml$)
        pass_filenames: false
      - id: generated
        name: generated files are current
        language: system
        entry: .venv/bin/python hack/generate.py --check
        files: ^(operator/lotkeeper/manifests/|crds/|charts/lotkeeper/definitions/|docs/reference\.md$|hack/generate\.py$)
        pass_filenames: false
