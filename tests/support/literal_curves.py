"""The score and the ranks of a learned density, one row at a time and in exact fractions."""

import itertools
from fractions import Fraction

import numpy as np


def segments(nodes, values):
    points = [(Fraction(float(node)), Fraction(float(value))) for node, value in zip(nodes, values, strict=True)]
    return [(*left, *right) for left, right in itertools.pairwise(points)]


def height(parts, y):
    y = Fraction(float(y))
    found = [max(f, g) if a == b else f + (g - f) * (y - a) / (b - a) for a, f, b, g in parts if a <= y <= b]
    return max(found, default=0)


def area_under(parts, level):
    """The area of the parts of the line that are no higher than the level."""
    area = 0
    for a, f, b, g in parts:
        low, high = sorted([f, g])
        if high <= level:
            area += (b - a) * (low + high) / 2
        elif low < level:
            area += (b - a) * (level - low) / (high - low) * (low + level) / 2
    return area


def scores(nodes, values, candidates):
    parts = segments(nodes, values)
    whole = area_under(parts, np.inf)
    return [area_under(parts, height(parts, y)) / whole for y in candidates]


def p_values(ranked, candidates, weights=None, own=1, slack=0):
    """From the scores of one bin's rows, and those of the candidates."""
    weights = np.ones(len(ranked)) if weights is None else np.asarray(weights, float)
    beaten = [weights[[row <= score * Fraction(1 + slack) for row in ranked]].sum() for score in candidates]
    return (own + np.array(beaten)) / (own + weights.sum())
