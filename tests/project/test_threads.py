"""Library code leaves global state alone, and works from any thread."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import cops_jax

SWITCHES = re.compile(
    r"catch_warnings|simplefilter|filterwarnings|showwarning|gc\.(disable|freeze|set_)|np\.seterr|random\.seed"
    r"|set_config|rcParams|setrecursionlimit|field_size_limit\(\w"
)


def test_no_module_switches_a_setting_of_the_process():
    sources = Path(cops_jax.__file__).parent.rglob("*.py")
    assert not [path.name for path in sources if SWITCHES.search(path.read_text(encoding="utf-8"))]


AFTER_THE_MAIN_THREAD = """
import sys, threading, jax, numpy as np, cops_jax as cops

def work():
    threading.main_thread().join()
    y = np.linspace(0, 1, 100)
    cops.save(sys.argv[1], cops.fit(y, y, bandwidth=0.1))
    sets = cops.predict(cops.load(sys.argv[1]), [0.5])
    print(sets.contains(0.5), cops.sweep(jax.random.normal, jax.random.key(0), 3).shape)

threading.Thread(target=work).start()
"""


@pytest.mark.slow
def test_a_thread_that_outlives_the_main_one(tmp_path):
    command = [sys.executable, "-c", AFTER_THE_MAIN_THREAD, tmp_path / "band"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == "[ True] (3,)\n", done.stderr
