"""A fit's guarantee in words."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from cops_jax._core.bands import Band
from cops_jax._host.possible_values import Support


class Promise(NamedTuple):
    words: str
    alpha: float
    ranked: np.ndarray | None  # [bins] the rows in each. With weights or folds, those do not tell how coverage varies.
    bin_names: dict[int, str]
    by_subject: bool = False


def in_words(
    chance: float, places: str, *, whom: str = "a new row", is_shifted: bool = False, more: Sequence[str] = ()
) -> str:
    """The guarantee of a chance at least so large, in some places, with further remarks."""
    source = "whose x is shifted as the weights say" if is_shifted else "from the distribution that was fitted"
    percent = math.floor(round(1e6 * chance, 6)) / 1e4  # never rounded up
    sentences = [
        f"Guarantee: the set of {whom} {source} holds its y with a chance of at least {percent:g}%, {places}.",
        *more,
        "That is an average over samples and over the rows of a bin. It is not promised at any one x.",
    ]
    return " ".join(sentences)


def of_support(support: Support) -> list[str]:
    """What y was taken to be, unless that is any number."""
    return [] if support == Support() else [f"y was taken to be {support}."]


def promise_of_band(band: Band, alpha: float, support: Support | None = None) -> Promise:
    """A band does not record who chose its bins and bandwidths. One with a `support` comes from the command line."""
    bounded = (support or Support()).within(jax.device_get(band.bounds))
    condition = (
        [] if support else ["That needs bins and bandwidths that the ranked rows did not choose, as `tune` gives."]
    )
    places = (
        "overall and within each bin of x"
        if np.count_nonzero(jax.device_get(band.counts)) > 1
        else "over all x together"
    )
    words = in_words(1 - alpha, places, is_shifted=band._weight is not None, more=[*condition, *of_support(bounded)])
    ranked = jax.device_get(band.counts) if band._weight is None else None
    return Promise(words, float(alpha), ranked, dict(band.partition._names()))
