"""Sets, p-values, quantiles and the distribution function, in y's units."""
