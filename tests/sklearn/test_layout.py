"""How the estimator's folders depend on each other."""

import re
from pathlib import Path

import cops_jax

ROOT = Path(cops_jax.__file__).parent

# Each may import only from itself and those after it.
LAYERS = """
    __init__ _model_file _estimator _shift _outputs_recipe _recipe _arguments _pickling _outputs _answering _ranking
    _density _learning _reading _threads
"""


def test_imports_run_one_way():
    depth = {name: place for place, name in enumerate(LAYERS.split())}
    for path in (ROOT / "sklearn").rglob("*.py"):
        own = path.relative_to(ROOT / "sklearn").parts[0].removesuffix(".py")
        for other in re.findall(r"from cops_jax\.sklearn(?:\.| import )(\w+)", path.read_text(encoding="utf-8")):
            assert depth[other] >= depth[own], f"{path.name} imports {other}"


def test_the_cores_old_pickles_know_nothing_of_the_estimator():
    (compat,) = ROOT.rglob("compat.py")
    assert "sklearn" not in compat.read_text(encoding="utf-8")
