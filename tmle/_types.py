"""Type aliases."""

from typing import Any, Literal

from numpy.typing import NDArray

Array = NDArray[Any]

# The range of a function of a row, which decides how its regression is fluctuated.
Support = Literal["bounded", "nonnegative", "signed"]
