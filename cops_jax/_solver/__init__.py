"""Turn "a candidate must match or beat k rows" into intervals, for any score.

Every score comes down to one comparison per row i: level_i + weight_i K_i(y) <= S(y).
"""
