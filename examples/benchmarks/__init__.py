"""The benchmarks behind docs/benchmarks.md. Run ``python -m examples.benchmarks --help``."""
