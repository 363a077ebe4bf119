"""The weighted mean, which ignores the covariates."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .base import ALL_SETS, Learner, Model, Task


@dataclass(frozen=True, eq=False)
class Constant:
    values: Array

    def predict(self, X: Array) -> Array:
        return np.tile(self.values, (len(X), 1))


@dataclass(frozen=True)
class Mean(Learner):
    def sets_per_job(self, task: Task) -> int:
        return ALL_SETS

    def fit(self, task: Task, train: Array) -> list[Model]:
        return [Constant(values) for values in task.means(train)]
