"""Covariates as a numeric matrix that remembers where each column came from."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from ._types import Array


@dataclass(frozen=True)
class Column:
    """One encoded column: a number, one level of a factor against its reference, or a missingness flag."""

    covariate: Hashable
    kind: Literal["number", "level", "missing"] = "number"
    level: Any = None
    reference: Any = None


@dataclass(frozen=True, eq=False)
class Design:
    """Encoded covariates, made by `encode`.

    Attributes
    ----------
    matrix : ndarray of shape (n_rows, n_columns)
    columns : tuple
        The origin of each column.

    Examples
    --------
    >>> from superlearner.engine import encode
    >>> design, notes = encode(pd.DataFrame({"age": [30, 40]}))
    >>> design.with_factor("arm", [0, 1], ["placebo", "vaccine"]).matrix
    array([[ 0., 30.],
           [ 1., 40.]])
    """

    matrix: Array
    columns: tuple[Column, ...]

    def with_factor(self, name: Hashable, codes: Any, levels: Sequence[Any]) -> Design:
        """Put a factor in front. `codes` is each row's position in `levels`, or one position for all."""
        codes = np.broadcast_to(codes, len(self.matrix))
        matrix = np.hstack([dummies(codes, len(levels)), self.matrix])
        return Design(matrix, (*level_columns(name, levels), *self.columns))


def dummies(codes: Array, n_levels: int) -> Array:
    return (codes[:, None] == np.arange(1, n_levels)).astype(float)


def level_columns(name: Hashable, levels: Sequence[Any]) -> list[Column]:
    return [Column(name, "level", level, levels[0]) for level in levels[1:]]


def term_codes(columns: Sequence[Column]) -> Array:
    """Number the model terms: a factor's dummies are one term, and a missingness flag is its own."""
    return pd.factorize(pd.Series([(c.covariate, c.kind == "missing") for c in columns], dtype=object))[0]
