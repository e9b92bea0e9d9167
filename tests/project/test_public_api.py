"""Programs written against a release keep working: names and keyword-only arguments may be added, and no more.

Each `stored/api-*.json` is what `describe_api` gave for a release: 0.1.0, or the one of the commit that it names.
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import pkgutil
from collections.abc import Mapping

import pytest

import cops_jax as cops
from cops_jax._cli.main import _parser
from tests.support import STORED

MODULES = ["", *(f".{module.name}" for module in pkgutil.iter_modules(cops.__path__) if module.name[0] != "_")]
NOT_BUILT_BY_HAND = {
    "Band",
    "Density",
    "LearnedBand",
    "Partition",
    "Ranks",
    "Regions",
    "Report",
    "SmallBinWarning",
    "State",
    "Ticket",
    "TrainedModel",
    "Tuned",
}
BASES = {"BaseEstimator", "RegressorMixin", "UserWarning", "tuple"}
OPERATORS = ["add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "rtruediv", "neg", "or"]
SPECIAL_METHODS = {f"__{name}__" for name in ["getitem", "len", *OPERATORS]}
RELEASES = sorted(STORED.glob("api-*.json"))


def arguments(function):
    """Each argument as it would be written in a signature. Keyword-only ones start with a star."""

    def written(parameter):
        if parameter.kind is parameter.VAR_KEYWORD:
            return "**"
        mark = {parameter.KEYWORD_ONLY: "*", parameter.POSITIONAL_ONLY: "/", parameter.VAR_POSITIONAL: "..."}
        default = "" if parameter.default is parameter.empty else f"={parameter.default!r}"
        return mark.get(parameter.kind, "") + parameter.name + default

    return [written(parameter) for parameter in inspect.signature(function).parameters.values()]


def members(cls):
    """The arguments of each public method, and None for each attribute."""
    found = {field.name: None for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("cops_jax"):
            found |= {name: arguments(v) if inspect.isfunction(v) else None for name, v in vars(base).items()}
    public = {name: value for name, value in found.items() if name[0] != "_" or name in SPECIAL_METHODS}
    return {name: value for name, value in public.items() if not name.endswith("_request")}  # scikit-learn's own


def commands(parser, name="cops-jax"):
    """Each command's positional arguments, and each flag's behaviour."""
    found = {name: [action.dest for action in parser._actions if not action.option_strings and not action.choices]}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, inner in action.choices.items():
                found |= commands(inner, f"{name} {command}")
        for flag in action.option_strings:
            kind = type(action).__name__.strip("_").removesuffix("Action").lower()
            found[f"{name} {flag}"] = [kind, getattr(action.type, "__name__", "str"), f"default={action.default!r}"]
            found |= {f"{name} {flag} {choice}": None for choice in action.choices or ()}
            found[name] += [f"*{flag}" if action.required else f"*{flag}="]
    return found


def describe_api():
    """Every public name, with its arguments if it can be called."""
    found = commands(_parser())
    for module in (importlib.import_module(f"cops_jax{suffix}") for suffix in MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            path = f"{module.__name__}.{name}"
            found[path] = arguments(value) if callable(value) and name not in NOT_BUILT_BY_HAND else None
            if inspect.isclass(value):
                found |= {f"{path}.{member}": described for member, described in members(value).items()}
                found |= {f"{path} is a {base.__name__}": None for base in value.__mro__ if base.__name__ in BASES}
            elif isinstance(value, Mapping):
                found |= {f"{path}[{key!r}]": None for key in value}
    return found


def accepts_old_calls(old, new):
    """Whether the arguments `new` are the `old` ones in their order, and optional keyword-only ones besides."""
    added = [argument for argument in new if argument not in old]
    optional = all(argument == "**" or (argument.startswith("*") and "=" in argument) for argument in added)
    return optional and [argument for argument in new if argument in old] == old


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_released_names_and_arguments_stay(release):
    old = json.loads(release.read_text(encoding="utf-8"))
    new = describe_api()
    old["cops-jax fit"] = ["*--x=" if flag == "*--x" else flag for flag in old["cops-jax fit"]]  # It became optional,
    old["cops-jax fit --y"][0] = "append"  # and this may be repeated.
    assert not [name for name in old if name not in new]
    changed = [name for name in old if old[name] is not None and not accepts_old_calls(old[name], new[name] or [])]
    assert not {name: (old[name], new[name]) for name in changed}


@pytest.mark.parametrize(
    ("new", "accepted"),
    [
        (lambda x, y=1, *, weights=None, mask=None: 0, True),
        (lambda x, y=1, *, mask=None, weights: 0, False),
        (lambda x, y=1, z=2, *, mask=None: 0, False),
        (lambda x, y=2, *, mask=None: 0, False),
        (lambda x, *, y=1, mask=None: 0, False),
        (lambda x, /, y=1, *, mask=None: 0, False),
        (lambda x, y=1: 0, False),
    ],
)
def test_only_optional_keywords_may_be_added(new, accepted):
    assert accepts_old_calls(arguments(lambda x, y=1, *, mask=None: 0), arguments(new)) == accepted


def test_partitions_show_what_they_were_made_from():
    boxes = cops.edge_bins([0.0, 1.0])
    assert (boxes.edges[0].tolist(), boxes.columns, cops.label_bins(3).n_labels) == ([0, 1], None, 3)
