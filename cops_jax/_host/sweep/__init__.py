"""Many replications of one experiment, across devices and hosts, with optional checkpoints."""
