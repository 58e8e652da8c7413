"""The array type used throughout, and shared numerical constants."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

# Added under square roots and in denominators. It only ever makes a set larger.
TINY = 1e-20
