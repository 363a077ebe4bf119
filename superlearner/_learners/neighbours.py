"""Nearest neighbours, with row weights and with ties kept."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from .._types import Array
from .base import Learner, Model, Scaler, Task, check_limit
from .logistic import batches


@dataclass(frozen=True, eq=False)
class NeighbourModel:
    scaler: Scaler
    x: Array
    y: Array
    weights: Array
    k: int

    def predict(self, X: Array) -> Array:
        x, predictions = self.scaler(X), np.empty((len(X), self.y.shape[1]))
        for part in batches(len(x), 1 + 1_000_000 // len(self.x)):
            distances = cdist(x[part], self.x, "sqeuclidean")
            radius = np.partition(distances, self.k - 1, axis=1)[:, self.k - 1, None]
            near = (distances <= radius * (1 + 1e-9)) * self.weights
            predictions[part] = near @ self.y / near.sum(axis=1, keepdims=True)
        return predictions


@dataclass(frozen=True)
class Neighbours(Learner):
    """The weighted mean outcome of the `k` nearest rows, on standardised columns.

    Rows that tie with the last one all count, so that with discrete covariates the order of the rows does not
    choose the neighbours. scikit-learn's version has neither that nor row weights.
    """

    k: int = 10
    max_rows: int = 50_000

    def check(self, task: Task) -> list[str]:
        check_limit(len(task.X), "rows", self.max_rows)
        return []

    def fit(self, task: Task, train: Array) -> list[Model]:
        x = task.scaler(task.X)
        return [
            NeighbourModel(task.scaler, x[rows], task.y[rows], task.weights[rows], min(self.k, len(rows)))
            for rows in map(task.rows, train)
        ]
