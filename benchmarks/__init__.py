"""Speed and memory, measured through the installed command. Run with ``python -m benchmarks``."""
