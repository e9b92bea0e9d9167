"""A ready coverage study on top of `sweep`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import check_not_forked, inputs
from cops_jax._base.inputs import ArrayLike
from cops_jax._core.bands import Band, Partition
from cops_jax._core.level_sets import Sets
from cops_jax._host.api.bins import uniform_bins
from cops_jax._host.api.fit import fit
from cops_jax._host.api.predict import predict
from cops_jax._host.sweep.run import sweep
from cops_jax.pickles import register, register_record
from cops_jax.simulation._models import MODELS, Model
from cops_jax.simulation._truth import conditional_coverage, oracle, symmetric_difference


@dataclasses.dataclass(frozen=True)
class CoverageStudy:
    """Means over replications. `coverage_error`, `length_error` and `distance_error` are Monte Carlo standard errors.

    Attributes:
        partition: the bins.
        coverage: [n_bins] the true coverage within each bin; NaN if no x fell in it.
        length: the mean length of a set.
        distance: the mean length of its symmetric difference from the oracle's.
        oracle_length: the mean length of the oracle's sets.
    """

    partition: Partition
    coverage: np.ndarray
    coverage_error: np.ndarray
    length: float
    length_error: float
    distance: float
    distance_error: float
    oracle_length: float

    def __repr__(self) -> str:
        names = self.partition._names()
        width = max(map(len, names.values()))
        lines = [f"{name:{width}}  {self.coverage[b]:.4f} +- {self.coverage_error[b]:.4f}" for b, name in names.items()]
        return "\n".join(
            [
                f"{'bin':{width}}  coverage",
                *lines,
                f"length {self.length:.3f} +- {self.length_error:.3f} (oracle {self.oracle_length:.3f})",
                f"distance to the oracle {self.distance:.3f} +- {self.distance_error:.3f}",
            ]
        )


register_record(
    "cops_jax.simulation.CoverageStudy",
    CoverageStudy,
    "partition coverage coverage_error length length_error distance distance_error oracle_length",
)

Method: TypeAlias = Callable[[Array, Array, Array, Array, float], Sets]


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Studies of several methods on the same samples. It prints as a table, and `comparison[name]` is one study.

    Attributes:
        studies: a `CoverageStudy` for each name.
    """

    studies: dict[str, CoverageStudy]

    def __getitem__(self, name: str) -> CoverageStudy:
        return self.studies[name]

    def __repr__(self) -> str:
        studies = self.studies.values()
        first = next(iter(studies))
        lines = [["coverage", *self.studies]]
        for b, name in first.partition._names().items():
            lines.append([name, *(f"{own.coverage[b]:.4f} +- {own.coverage_error[b]:.4f}" for own in studies)])
        lines.append(["length", *(f"{own.length:.3f} +- {own.length_error:.3f}" for own in studies)])
        lines.append(
            ["distance to the oracle", *(f"{own.distance:.3f} +- {own.distance_error:.3f}" for own in studies)]
        )
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        table = ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]
        return "\n".join([*table, f"The oracle's length is {first.oracle_length:.3f}."])


register(  # A pytree would sort a dict's keys, so the order goes into a list.
    "cops_jax.simulation.Comparison",
    [Comparison],
    lambda comparison: {"studies": list(comparison.studies.items())},
    lambda state: Comparison(dict(state["studies"])),
)


def coverage_study(
    model: Model | str,
    key: Array,
    n: int,
    replications: int,
    *,
    partition: Partition | None = None,
    bandwidth: ArrayLike | None = None,
    alpha: float = 0.1,
    fitter: Callable[[Array, Array, Array], Band] | None = None,
    method: Method | Mapping[str, Method | None] | None = None,
    queries: int = 64,
    **sweep_options: Any,
) -> CoverageStudy | Comparison:
    """Fit a band, or any other method, to many samples from a model, and measure it against the true distribution.

    Args:
        model: a `Model`, or its name in `MODELS`.
        key, replications, sweep_options: as for `sweep`.
        n: rows in each sample.
        partition: the bins in which coverage is reported. By default 10 along the first covariate.
        bandwidth: for the default band, which is the local score on `partition`.
        alpha: the chance of a miss.
        fitter: (key, x, y) -> band, for any other band, such as a tuned one.
        method: (key, x, y, x_new, alpha) -> `Sets`, in place of a band. With a dict of them, all get the same samples,
            and the result is a `Comparison`. There None stands for the band.
        queries: fresh x at which each band is measured.
    """
    if not isinstance(model, Model):
        inputs.check_choice("model", model, MODELS)
    truth = model if isinstance(model, Model) else MODELS[model]
    if fitter is not None and bandwidth is not None:
        raise ValueError("bandwidth is for the default band. Pass it to fit inside your fitter.")
    methods = _named(method, has_band_options=fitter is not None or bandwidth is not None)
    if "settings" in sweep_options:
        raise ValueError("coverage_study takes one setting. Call it for each, or write an experiment for sweep.")
    if inputs.as_count("replications", replications) < 2:
        raise ValueError("A Monte Carlo error needs at least 2 replications.")
    check_not_forked()
    columns = jax.eval_shape(lambda: truth.covariates(key, 1)).size
    bins = partition or uniform_bins(*truth.support, [10] + [1] * (columns - 1))

    def by_band(key: Array, x: Array, y: Array, new: Array, alpha: float) -> Sets:
        return predict(fitter(key, x, y) if fitter else fit(x, y, bins, bandwidth), new, alpha)

    def experiment(key: Array) -> Any:
        sample_key, fit_key, query_key = jax.random.split(key, 3)
        x, y = truth.sample(sample_key, n)
        new = truth.covariates(query_key, inputs.as_count("queries", queries))
        found = {name: (own or by_band)(fit_key, x, y, new, alpha) for name, own in methods.items()}
        best = oracle(truth, new, alpha)
        measured = {name: _measured(truth, sets, new, best, bins) for name, sets in found.items()}
        return measured if isinstance(method, Mapping) else measured[""]

    results = jax.tree.map(np.float64, sweep(experiment, key, replications, **sweep_options))
    if isinstance(method, Mapping):
        return Comparison({name: _averaged(results[name], bins) for name in methods})
    return _averaged(results, bins)


def _named(method: Any, has_band_options: bool) -> dict[str, Method | None]:
    methods = dict(method) if isinstance(method, Mapping) else {"": method}
    if not methods or not all(
        isinstance(name, str) and (own is None or callable(own)) for name, own in methods.items()
    ):
        raise TypeError("method must be a function (key, x, y, x_new, alpha) -> Sets, or a dict of them by name.")
    if has_band_options and None not in methods.values():
        raise ValueError("fitter and bandwidth are for the band, which no method is. Leave them out, or add a None.")
    return methods


def _measured(truth: Model, sets: Sets, new: Array, best: Sets, bins: Partition) -> dict[str, Array]:
    """One replication's true coverage and number of queries in each bin, and its mean lengths."""
    if not isinstance(sets, Sets) or sets.merged.shape != (len(new),):
        raise TypeError("A method must return one set for each row of x_new, such as Sets.between(lower, upper).")
    covered = conditional_coverage(truth, sets, new)
    return {
        "by_bin": jax.ops.segment_sum(jnp.stack([covered, jnp.ones_like(covered)], 1), bins.assign(new), bins.n_bins),
        "means": jnp.stack([sets.length, symmetric_difference(sets, best), best.length]).mean(axis=1),
    }


def _averaged(results: dict[str, np.ndarray], bins: Partition) -> CoverageStudy:
    covered, asked = results["by_bin"].transpose(2, 0, 1)
    root = np.sqrt(len(covered))
    with np.errstate(invalid="ignore", divide="ignore"):
        coverage = covered.sum(axis=0) / asked.sum(axis=0)
        error = (covered - coverage * asked).std(axis=0, ddof=1) / asked.mean(axis=0) / root
        means = results["means"].mean(axis=0)
        errors = results["means"].std(axis=0, ddof=1) / root
    return CoverageStudy(bins, coverage, error, means[0], errors[0], means[1], errors[1], means[2])
