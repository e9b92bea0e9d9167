"""The estimator's guarantee in words, and the names of its bins."""

from typing import Any

import numpy as np

from cops_jax._host.possible_values import Support
from cops_jax._host.promises import Promise, in_words, of_support
from cops_jax.sklearn._ranking.paper_route import PaperRoute


def promise_of(
    splits: list[Any], alpha: float, labels: np.ndarray | None, support: Support, *, by_subject: bool, overlaps: bool
) -> Promise:
    """`labels` are those of the groups, and `overlaps` says whether there are memberships."""
    route = splits[0].route
    ranked = np.sum([split.band.counts for split in splits], axis=0)
    names = _names_of_boxes(route, len(ranked)) if isinstance(route, PaperRoute) else _names_of_ranges(route, labels)
    places = ["overall"]
    if labels is not None:
        places.append("within each group")
    if overlaps:
        places.append("within each membership")
    if len(names) > (1 if labels is None else len(labels)):
        places.append(
            "within each box of x"
            if isinstance(route, PaperRoute)
            else f"within each range of the predicted {route.bin_by}"
        )
    chance = 1 - alpha
    more = of_support(support)
    if (folds := len(splits)) > 1:
        chance = max(1 - 2 * alpha - 2 * (1 - alpha) * (folds - 1) / (ranked.min() + folds), 0)
        more.insert(0, f"Cross-conformal sets aim at {100 * (1 - alpha):g}%, but no more is proved.")
    whom = "a random row of a new subject" if by_subject else "a new row"
    is_shifted = splits[0].band._weight is not None
    words = in_words(chance, " and ".join(places), whom=whom, is_shifted=is_shifted, more=more)
    return Promise(words, alpha, None if is_shifted or folds > 1 else ranked, names, by_subject)


def _names_of_boxes(route: PaperRoute, count: int) -> dict[int, str]:
    """Along one column, the boxes are in its order."""
    kind = "range" if len(route.knots) == 1 else "box"
    return {number: f"{kind} {number + 1} of {count} of x" if count > 1 else "all" for number in range(count)}


def _names_of_ranges(route: Any, labels: np.ndarray | None) -> dict[int, str]:
    names = {}
    for group, edges in enumerate(route.edges):
        count = int(np.isfinite(edges).sum()) + 1
        for place in range(count):
            parts = [] if labels is None else [str(labels[group])]
            parts += [f"{route.bin_by} {place + 1} of {count}"] * (count > 1)
            names[group * (len(edges) + 1) + place] = ", ".join(parts) or "all"
    return names
