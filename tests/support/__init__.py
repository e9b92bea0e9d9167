"""What tests share: references, assertions, data and worker scripts."""

from pathlib import Path

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests" / "stored"  # what releases wrote, which is never regenerated
