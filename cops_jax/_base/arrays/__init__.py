"""Pytrees, and the steps on arrays that the core is built from: tiles, sums by segment, sorts and selection."""
