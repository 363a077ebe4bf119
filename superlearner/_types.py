"""Type aliases."""

from typing import Any, Literal

from numpy.typing import NDArray

Array = NDArray[Any]

# "binomial" outcomes are 0/1 columns. A "multinomial" outcome is one indicator column per class.
Family = Literal["gaussian", "binomial", "multinomial"]
