"""How the package is put together."""

import ast
import collections
import subprocess
import sys
from pathlib import Path

import pytest

import cops_jax

PACKAGE = Path(cops_jax.__file__).parent

# A module may import only from its own entry and from the lines below it. The manual has the same map.
LAYERS = [
    "__main__",
    "_cli",
    "_cli.tables plot simulation",
    "__init__",
    "_saving",
    "sklearn._model_file",
    "sklearn",
    "sklearn._estimator sklearn._shift",
    "sklearn._codecs",
    "sklearn._outputs sklearn._one_output",
    "sklearn._recipe",
    "sklearn._answering sklearn._arguments",
    "sklearn._ranking sklearn._old_networks",
    "sklearn._density",
    "sklearn._learning",
    "sklearn._reading",
    "diagnostics frames learned online scores datasets _host.sweep",
    "_host.stored _legacy",
    "_host.promises _host.panels",
    "_host.api",
    "_host pickles",
    "_core _core.tuning _core.learned _core.learner _core.online",
    "_core.scores",
    "_core.bands",
    "_core.conformity",
    "_core.level_sets",
    "_core.ranks",
    "_core.density _core.literal",
    "_base.inputs",
    "_base",
]
DEPTH = {name: place for place, line in enumerate(LAYERS) for name in line.split()}


def layer(parts):
    """A name that is in no module of its own comes from `cops_jax` itself."""
    return next((name for name in (".".join(parts[:2]), "".join(parts[:1])) if name in DEPTH), "__init__")


def nodes(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def imported(path):
    """Also what a function imports late."""
    for node in nodes(path):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from (prefix + alias.name for alias in node.names)


def test_imports_run_one_way():
    for path in PACKAGE.rglob("*.py"):
        own = layer(path.relative_to(PACKAGE).with_suffix("").parts)
        for name in imported(path):
            package, *parts = name.split(".")
            other = layer(parts)
            assert package != "cops_jax" or other == own or DEPTH[other] > DEPTH[own], f"{path} imports {other}"


def test_no_two_classes_share_a_name():
    classes = (node for path in PACKAGE.rglob("*.py") for node in nodes(path) if isinstance(node, ast.ClassDef))
    counts = collections.Counter(node.name.lstrip("_") for node in classes)
    assert [name for name, count in counts.items() if count > 1] == []


def test_an_assignment_has_a_line_to_itself():
    for path in PACKAGE.rglob("*.py"):
        for node in nodes(path):
            if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple):
                assert not isinstance(node.value, ast.Tuple), f"{path}:{node.lineno}"


WITHOUT_EXTRAS = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "sklearn", "pandas", "polars", "openpyxl", "pyarrow"]))
import jax, cops_jax, cops_jax.diagnostics, cops_jax.frames, cops_jax.simulation, cops_jax._cli.main
assert not jax.config.jax_enable_x64
jax.config.update("jax_num_cpu_devices", 2)  # This raises if an import has started a backend.
for module in ("plot", "sklearn"):
    try:
        __import__(f"cops_jax.{module}")
    except ImportError as error:
        print(error)
"""


@pytest.mark.slow
def test_the_core_needs_no_extra_and_a_missing_one_is_named():
    printed = subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True, check=True).stdout
    assert 'pip install ".[plot]"' in printed
    assert 'pip install ".[sklearn]"' in printed
