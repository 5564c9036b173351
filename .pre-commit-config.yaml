# The hooks run the tools of the active environment: pip install -e ".[dev]"
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude
        language: system
        types: [python]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types: [python]
        require_serial: true
      # These two check the whole package, since a change in one file can break another.
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^(qavg/.*\.py|pyproject\.toml)$
        pass_filenames: false
      - id: lint-imports
        name: lint-imports
        entry: lint-imports
        language: system
        files: ^(qavg/.*\.py|pyproject\.toml)$
        pass_filenames: false
