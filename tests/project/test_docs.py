"""The examples in the README and the docs run, and the docs cover the public names."""

import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
EXAMPLES = {page: re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL) for page in PAGES}


@pytest.mark.examples
@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLES[page]], ids=lambda page: page.name)
def test_examples_run_and_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(EXAMPLES[page])
    exec(compile(code, page.name, "exec"), {})
    printed = capsys.readouterr().out.splitlines()
    assert set(re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)) <= set(printed)


@pytest.mark.examples
def test_the_commands_run_as_written(tmp_path):
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorials/command-line.md").read_text("utf-8"), re.S))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["sh", "-ec", script], cwd=tmp_path, env=os.environ | {"PATH": path}, check=True)
    assert sorted(os.listdir(tmp_path)) == ["band.png", "cars.cops", "cars.png", "new.csv", "old.csv", "sets.csv"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert not [target for target in targets if not (page.parent / target).exists()]


@pytest.mark.parametrize(
    "module",
    ["", ".datasets", ".diagnostics", ".frames", ".learned", ".online", ".plot", ".scores", ".simulation", ".sklearn"],
)
def test_every_public_name_is_in_the_manual_with_a_docstring(module):
    pages = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "docs/reference/api").iterdir())
    assert f".. automodule:: cops_jax{module}\n" in pages
    public = importlib.import_module(f"cops_jax{module}")
    assert not [own for name in public.__all__ if callable(own := getattr(public, name)) and not own.__doc__]
