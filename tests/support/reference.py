"""The paper's formulas, slowly and literally, in float64 NumPy. Nothing here uses the library."""

import math
from fractions import Fraction

import numpy as np

KERNELS = {
    "gaussian": lambda u: np.exp(-(u**2) / 2) / math.sqrt(2 * math.pi),
    "gaussian4": lambda u: (3 - u**2) / 2 * np.exp(-(u**2) / 2) / math.sqrt(2 * math.pi),
    "epanechnikov": lambda u: 0.75 * np.maximum(1 - u**2, 0),
    "triangle": lambda u: np.maximum(1 - np.abs(u), 0),
    "box": lambda u: 0.5 * (np.abs(u) <= 1),
}
SLACK = {"float32": 1e-4, "float64": 1e-9}


def rank(alpha, rows):
    return math.ceil(Fraction(str(alpha)) * (rows + 1)) - 1


def augmented_scores(y, candidate, h, kernel="gaussian", score="local", x=None, query=None, x_h=None):
    """Refit the density with the candidate in the sample, and evaluate it at all n + 1 points."""
    y = np.append(np.asarray(y, np.float64), candidate)
    k_y = KERNELS[kernel]((y[:, None] - y) / h)
    if score == "local":
        return k_y.mean(axis=1) / h
    x = np.vstack([np.asarray(x, np.float64).reshape(len(y) - 1, -1), np.ravel(query)])
    k_x = KERNELS["gaussian" if kernel == "gaussian4" else kernel]((x[:, None] - x) / x_h).prod(axis=-1)
    joint = (k_x * k_y).mean(axis=1) / h
    return joint if score == "joint" else joint / k_x.mean(axis=1)


def p_values(y, candidates, h, slack=0.0, ranked=slice(None), **options):
    """The rank of each candidate's score among those of the `ranked` rows and itself."""
    found = []
    for candidate in np.asarray(candidates, np.float64):
        scores = augmented_scores(y, candidate, h, **options)
        rivals = scores[:-1][ranked]
        found.append((1 + np.sum(rivals <= scores[-1] + slack * abs(scores[-1]))) / (len(rivals) + 1))
    return np.array(found)


class LocalCounts:
    """The same ranks for the local score in O(m) each, for bins too large to refit per candidate."""

    def __init__(self, y, h, kernel="gaussian"):
        self.values, self.weights = np.unique(np.asarray(y, np.float64), return_counts=True)
        self.h = float(h)
        self.kernel = KERNELS[kernel]
        self.sums = np.concatenate([self.terms(part) @ self.weights for part in self.split(self.values)])

    def split(self, points):
        return np.array_split(np.asarray(points, np.float64), 1 + len(points) * len(self.values) // 2**21)

    def terms(self, points):
        return self.kernel((points[:, None] - self.values) / self.h)

    def __call__(self, candidates, slack=0.0):
        counts = []
        for part in self.split(candidates):
            terms = self.terms(part)
            own = (terms @ self.weights + self.kernel(0.0))[:, None]
            counts.append(
                ((self.sums + terms <= own + slack * np.abs(own)) | (part[:, None] == self.values)) @ self.weights
            )
        return np.concatenate(counts)
