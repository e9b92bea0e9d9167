"""Learning a centre and a spread for y, from the training rows alone."""
