"""Benchmarks through the public verbs. Run `python -m benchmarks --help` from the checkout."""
