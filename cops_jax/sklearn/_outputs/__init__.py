"""Several outputs: a centre, a mixture around it, and the regions that its ranks give."""
