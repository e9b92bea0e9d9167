"""Algorithm 3: choose bins and bandwidths on one half of the sample, and rank the other."""
