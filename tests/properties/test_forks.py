"""In a forked process a call works or is refused. None hangs."""

import subprocess
import sys

import pytest

from tests.support import ROOT

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs fork")]


def outcomes(case):
    command = [sys.executable, "-m", "tests.support.fork_worker", case]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    return dict(map(str.split, printed.splitlines()))


@pytest.mark.parametrize("first", ["init", "bins"])
def test_a_call_that_only_makes_arrays_counts_as_a_use_of_jax(first):
    assert outcomes(first) == {"fit": "refused"}


def test_what_numpy_can_do_works_and_all_else_is_refused():
    found = outcomes("results")
    assert found.pop("length") == "works"
    assert set(found.values()) == {"refused"}, found
