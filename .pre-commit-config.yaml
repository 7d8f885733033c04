# The same tools, in the same versions, as CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and the layer contract
        entry: make lint
        language: system
        types_or: [python, toml]
        pass_filenames: false
