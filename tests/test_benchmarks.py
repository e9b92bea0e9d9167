"""The benchmarks keep working. Nothing here looks at a time."""

import pytest

from benchmarks import __main__ as benchmarks
from benchmarks import paper

pytestmark = pytest.mark.examples


@pytest.mark.parametrize(
    ("main", "sections", "pictures"),
    [(benchmarks.main, ["speed", "scaling", "memory", "lengths", "tables"], 1), (paper.main, ["synthetic", "cars"], 4)],
    ids=["benchmarks", "paper"],
)
def test_a_tiny_run(main, sections, pictures, tmp_path, capsys):
    main(["--tiny", "--out", str(tmp_path)])
    printed = capsys.readouterr().out
    assert all(f"## {section}\n\n|" in printed for section in sections)
    assert "Device: " in printed
    assert len(list(tmp_path.glob("*.png"))) == pictures
