"""The public functions. Each checks its input, warns of what may surprise, and calls the pure core."""
