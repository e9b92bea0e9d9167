"""jaxtyping's annotations, which put the shapes of arrays into signatures.

The tests import jaxtyping first, and check every shape. Anyone else is spared its import time.
"""

import sys
from typing import TYPE_CHECKING, Annotated, Any

if TYPE_CHECKING or "jaxtyping" in sys.modules:
    from jaxtyping import Bool, Float, Int, Shaped, UInt
else:

    class Shaped:
        def __class_getitem__(cls, array_and_shape: tuple[type, str]) -> Any:
            return Annotated[array_and_shape]

    Bool = Float = Int = UInt = Shaped

__all__ = ["Bool", "Float", "Int", "Shaped", "UInt"]
