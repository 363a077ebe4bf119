"""The marker that each row would have if treated, wherever the trial reveals it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from superlearner import InputError
from superlearner.engine import describe_rows

Array = NDArray[Any]

_PILE_SHARE = 0.02
_PILE_ROWS = 10
_PILE_EXCESS = 1.5


@dataclass(frozen=True, eq=False)
class Markers:
    values: pd.DataFrame  # S for the treated and Sc for untreated non-cases; missing elsewhere
    treated: Array
    y: Array
    weights: Array  # row weight times sampling weight; zero where there is no value

    @property
    def names(self) -> list[Any]:
        return list(self.values.columns)

    @property
    def known(self) -> Array:
        return self.weights > 0

    @property
    def of_treated(self) -> Array:
        return self.known & self.treated

    @property
    def of_cases(self) -> Array:
        return self.of_treated & (self.y == 1)

    @property
    def is_numeric(self) -> bool:
        return all(kind == np.float64 for kind in self.values.dtypes)

    def numbers(self, user: str, single: bool = False) -> Array:
        """The values as an (n, markers) array, for a `user` that needs numbers."""
        if not self.is_numeric:
            raise InputError(f"{user} needs a numeric marker, and {self.names} holds labels. Use Levels.")
        if single and len(self.names) > 1:
            raise InputError(f"{user} takes one marker. For two at once use Kernel or Levels.")
        return self.values.to_numpy()

    def piles(self, marker: int = 0) -> tuple[float | None, float | None]:
        """The lowest and highest value among the treated, where many more sit on it than beside it."""
        values, counts = np.unique(self.values.iloc[self.of_treated, marker], return_counts=True)
        if len(values) <= 5:
            return None, None
        least = max(_PILE_ROWS, _PILE_SHARE * counts.sum())
        low, high = (
            float(v[0]) if c[0] >= max(least, _PILE_EXCESS * c[1:4].max()) else None
            for v, c in ((values, counts), (values[::-1], counts[::-1]))
        )
        return low, high


def merge_marker(marker: pd.Series, crossover: pd.Series, treated: Array, crossed: Array) -> pd.Series:
    """One column from the two, as floats or as a categorical. What other rows hold is never looked at."""
    parts = [marker[treated].dropna(), crossover[crossed].dropna()]
    for part, who in zip(parts, ("treated row", "untreated non-case"), strict=True):
        if part.empty:
            raise InputError(
                f"Marker {part.name!r} is missing for every {who}. The method needs the marker after "
                "treatment, and again after the untreated non-cases cross over."
            )
    numbers = [pd.to_numeric(part.astype(object), errors="coerce") for part in parts]
    dates = any(part.dtype.kind in "mM" for part in parts)
    if dates or pd.concat(numbers).notna().mean() > 0.5:
        for part, converted in zip(parts, numbers, strict=True):
            if (wrong := ~np.isfinite(converted.to_numpy(dtype=float)) | dates).any():
                raise InputError(
                    f"Marker {part.name!r} holds {part[wrong].iloc[0]!r}, which is not a finite number, in "
                    f"{describe_rows(wrong, part.index)}. Correct it; for a value beyond the assay's limit, "
                    "read the file with assay_limit= (--assay-limit)."
                )
        merged = _interleave(marker, crossover, treated, crossed)
        return pd.to_numeric(merged).astype(float)
    merged = _interleave(marker, crossover, treated, crossed)
    present = set(merged.dropna())
    declared = list(marker.cat.categories) if isinstance(marker.dtype, pd.CategoricalDtype) else []
    order = [level for level in declared if level in present] + sorted(present - set(declared), key=str)
    return merged.astype(pd.CategoricalDtype(order))


def _interleave(marker: pd.Series, crossover: pd.Series, treated: Array, crossed: Array) -> pd.Series:
    values = np.full(len(marker), np.nan, dtype=object)
    for column, rows in ((marker, treated), (crossover, crossed)):
        rows = rows & column.notna().to_numpy()
        values[rows] = column.to_numpy(dtype=object)[rows]
    return pd.Series(values, dtype=object, name=marker.name)


def quantiles(values: Array, weights: Array, levels: Any) -> Array:
    """Weighted quantiles, which are numpy's and R's default where the weights are equal."""
    order = np.lexsort([weights, values])
    centres = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(centres[0] + np.asarray(levels) * np.ptp(centres), centres, values[order])


def effective_size(weights: Array) -> Array:
    """Kish's effective number of rows, for each column of weights."""
    squares = (weights**2).sum(axis=0)
    return weights.sum(axis=0) ** 2 / np.where(squares > 0, squares, 1)
