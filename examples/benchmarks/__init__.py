"""These benchmarks fill docs/benchmarks.md. Run ``python -m examples.benchmarks --help``."""
