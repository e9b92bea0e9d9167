"""How the package is put together."""

import ast
import subprocess
import sys
from pathlib import Path

import cops_jax

# A module may import only from its own line and those below it. docs/contributing.md has the same map.
LAYERS = [
    "__main__",
    "_cli",
    "plot sklearn simulation _tables",
    "__init__",
    "diagnostics frames datasets _sweep",
    "_stored",
    "_api",
    "_tuning",
    "_bands",
    "_conformity",
    "_level_sets",
    "_ranks",
    "_density _inputs _literal",
    "_base",
    "_host _progress _version pickles",
]


def test_imports_run_one_way():
    depth = {name: place for place, line in enumerate(LAYERS) for name in line.split()}
    root = Path(cops_jax.__file__).parent
    for path in root.rglob("*.py"):
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("cops_jax"):
                for alias in node.names:
                    other = f"{node.module}.{alias.name}".split(".")[1]
                    assert other == own or depth[other] > depth[own], f"{path.name} imports {other}"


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


def test_the_core_needs_no_extra_and_a_missing_one_is_named():
    printed = subprocess.run([sys.executable, "-c", WITHOUT_EXTRAS], capture_output=True, text=True, check=True).stdout
    assert 'pip install ".[plot]"' in printed
    assert 'pip install ".[sklearn]"' in printed
