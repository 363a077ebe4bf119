"""Weighted least squares on many training sets and outcomes, from one Gram matrix per cell."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .base import Task

# A direction with less than this share of the variance is taken to be collinear.
RANK_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted means and covariances, with a leading axis over training sets."""

    n_rows: Array
    x_mean: Array
    y_mean: Array
    xx: Array
    xy: Array
    yy: Array  # variances only

    def with_intercept(self, slopes: Array) -> Array:
        intercept = self.y_mean - np.einsum("sp,spm->sm", self.x_mean, slopes)
        return np.concatenate([intercept[:, None], slopes], axis=1)


def training_moments(task: Task, basis: Callable[[Array], Array], train: Array) -> Moments:
    """Pool the cells' moments. Each cell is centred on itself, so a large mean costs no precision."""
    filled = [c for c, rows in enumerate(task.cell_rows) if rows.stop > rows.start]
    cells = []
    for rows in (task.cell_rows[c] for c in filled):
        x, y, w = basis(task.X[rows])[:, 1:], task.y[rows], task.weights[rows]
        x_mean, y_mean = w @ x / w.sum(), w @ y / w.sum()
        x, y = (x - x_mean) * np.sqrt(w)[:, None], (y - y_mean) * np.sqrt(w)[:, None]
        cells.append((len(w), w.sum(), x_mean, y_mean, x.T @ x, x.T @ y, (y * y).sum(axis=0)))
    counts, totals, x_means, y_means, xx, xy, yy = map(np.array, zip(*cells, strict=True))

    train = train[:, filled]
    per_weight = train / (train @ totals)[:, None]
    share = per_weight * totals
    x_mean, y_mean = share @ x_means, share @ y_means
    x_gap = np.sqrt(share)[:, :, None] * (x_means - x_mean[:, None])
    y_gap = np.sqrt(share)[:, :, None] * (y_means - y_mean[:, None])
    return Moments(
        n_rows=train @ counts,
        x_mean=x_mean,
        y_mean=y_mean,
        xx=np.tensordot(per_weight, xx, 1) + x_gap.mT @ x_gap,
        xy=np.tensordot(per_weight, xy, 1) + x_gap.mT @ y_gap,
        yy=per_weight @ yy + (y_gap**2).sum(axis=1),
    )


def least_squares(moments: Moments) -> Array:
    """Coefficients (sets, 1 + columns, outcomes). Collinear columns get the solution of least norm."""
    values, vectors = np.linalg.eigh(moments.xx)
    floor = RANK_TOLERANCE * values.max(axis=1, keepdims=True, initial=1e-6)
    inverse = np.divide(1, values, out=np.zeros_like(values), where=values > floor)
    return moments.with_intercept(vectors @ (inverse[:, :, None] * (vectors.mT @ moments.xy)))
