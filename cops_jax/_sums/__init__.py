"""Kernel sums S(y) = sum of K((y - Y_i) / h) over the rows of a bin."""
