"""What can be told of the user's model without running it."""

import inspect
from typing import Any

from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags


def takes_missing_values(estimator: Any) -> bool:
    """A pipeline's own tags do not tell, so it counts if it has an imputer or its last step takes them."""
    if not isinstance(estimator, Pipeline):
        return _input_tag(estimator, "allow_nan")
    imputes = any("Imputer" in type(part).__name__ for part in estimator.get_params().values())
    return imputes or takes_missing_values(estimator.steps[-1][1])


def takes_sparse(estimator: Any) -> bool:
    return _input_tag(estimator, "sparse")


def takes_several_outputs(estimator: Any) -> bool:
    """Whether it says that it does. Any other is trained once for each output."""
    try:
        return hasattr(estimator, "__sklearn_tags__") and get_tags(estimator).target_tags.multi_output
    except AttributeError:  # It has only a mixin's share of the tags.
        return False


def _input_tag(estimator: Any, name: str) -> bool:
    """True for the built-in model, and for one without tags, which is left to speak for itself."""
    if not hasattr(estimator, "__sklearn_tags__"):
        return True
    try:
        return getattr(get_tags(estimator).input_tags, name)
    except AttributeError:  # It has only a mixin's share of the tags.
        return True


def is_sample_weight(option: str) -> bool:
    """Whether an option of `fit` is `sample_weight`, for the model or for one step of a pipeline."""
    return option.rpartition("__")[2] == "sample_weight"


def sample_weight_option(estimator: Any) -> str:
    """The name under which an estimator's `fit` takes sample weights. In a pipeline they are for the last step."""
    if isinstance(estimator, Pipeline) and not get_config()["enable_metadata_routing"]:
        name, last = estimator.steps[-1]
        return f"{name}__{sample_weight_option(last)}"
    arguments = inspect.signature(estimator.fit).parameters.values()
    if not any(own.name == "sample_weight" or own.kind is own.VAR_KEYWORD for own in arguments):
        raise ValueError(
            f"{type(estimator).__name__}.fit takes no sample_weight. Leave it out, or use a model that takes it."
        )
    return "sample_weight"


def first_readers(model: Any) -> set[str]:
    """The packages whose code may be handed X as it is."""
    if isinstance(model, Pipeline):
        return first_readers(next((step for _, step in model.steps if hasattr(step, "fit")), None))
    inner = [getattr(model, name, None) for name in ("estimator", "regressor")]
    inner += [entry[1] for entry in getattr(model, "estimators", ()) if isinstance(entry, tuple)]
    own = {cls.__module__.partition(".")[0] for cls in type(model).__mro__}
    return own.union(*(first_readers(part) for part in inner if part is not None))
