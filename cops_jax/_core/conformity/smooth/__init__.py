"""The scores that smooth over x: the joint density p(x, y) and the conditional one p(y | x).

Their densities use all rows. Only the ranking is within a bin, with that bin's bandwidth in y.
"""
