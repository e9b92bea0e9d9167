"""Measurements of speed, memory and set length beside other libraries. Run `python -m benchmarks`."""
