# The tools are those of the active environment, so their versions and settings are CI's.
default_install_hook_types: [pre-commit, pre-push]
default_stages: [pre-commit]
repos:
  - repo: local
    hooks:
      - id: lint
        name: lint
        entry: ruff check .
        language: system
        pass_filenames: false
        always_run: true
      - id: format
        name: format
        entry: ruff format --check .
        language: system
        pass_filenames: false
        always_run: true
      - id: types
        name: types
        entry: mypy
        language: system
        pass_filenames: false
        always_run: true
      - id: layers
        name: layers
        entry: lint-imports --no-cache
        language: system
        pass_filenames: false
        always_run: true
      - id: manual
        name: manual
        entry: sphinx-build -q -W docs docs/_build
        language: system
        pass_filenames: false
        always_run: true
        stages: [pre-push]
      - id: tests
        name: tests
        entry: pytest -n auto
        language: system
        pass_filenames: false
        always_run: true
        stages: [pre-push]
