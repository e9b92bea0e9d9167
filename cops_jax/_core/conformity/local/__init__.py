"""The local score of section 3.2: the density of y within a bin of x."""
