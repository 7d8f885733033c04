"""Every figure in the documentation. Run `python -m benchmarks --help`."""
