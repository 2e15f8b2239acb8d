"""The array type used in annotations, and a floor for divisors."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

# A floor that keeps a divisor, or a root's argument, positive; far under any value of order one.
TINY = 1e-12
