"""What serves the host: the public functions with their checks and warnings, files, sweeps and progress."""
