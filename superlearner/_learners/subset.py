"""A learner that sees only some covariates: a fixed list, or those a screener picks in each training set."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from .._design import columns_of
from .._screening import Screener, forced_columns, screen
from .._types import Array
from .base import Learner, Model, SideBySide, Task


@dataclass(frozen=True, eq=False)
class OnColumns:
    model: Model
    kept: Array

    def predict(self, X: Array) -> Array:
        return self.model.predict(X[:, self.kept])


@dataclass(frozen=True)
class Subset(Learner):
    learner: Learner
    covariates: tuple[Hashable, ...]

    def check(self, task: Task) -> list[str]:
        pinned = [column.pinned for column in task.columns]
        kept = np.flatnonzero(np.logical_or(columns_of(self.covariates, task.columns), pinned))
        _, narrow = task.shared.setdefault(("subset", self.covariates), (kept, task.with_columns(kept)))
        return self.learner.check(narrow)

    def sets_per_job(self, task: Task) -> int:
        return self.learner.sets_per_job(task.shared["subset", self.covariates][1])

    def fit(self, task: Task, train: Array) -> list[Model]:
        kept, narrow = task.shared["subset", self.covariates]
        return [OnColumns(model, kept) for model in self.learner.fit(narrow, train)]


@dataclass(frozen=True)
class Screened(Learner):
    learner: Learner
    screener: Screener

    def check(self, task: Task) -> list[str]:
        # The limits are checked again on each selection. This finds what does not depend on it.
        return self.learner.check(task.with_columns(np.flatnonzero(forced_columns(self.screener, task))))

    def fit(self, task: Task, train: Array) -> list[Model]:
        if task.family == "multinomial" or task.y.shape[1] == 1:
            return [self._fit_one(task, slice(None), training_set) for training_set in train]
        outcomes = [slice(j, j + 1) for j in range(task.y.shape[1])]
        return [
            SideBySide([self._fit_one(task, j, training_set) for j in outcomes]) for training_set in train
        ]

    def _fit_one(self, task: Task, outcomes: slice, training_set: Array) -> Model:
        own = replace(task, y=task.y[:, outcomes])
        key = (self.screener, outcomes.start, training_set.tobytes())
        if key not in task.shared:  # learners behind the same screener share its work
            task.shared[key] = screen(self.screener, own, task.rows(training_set))
        narrow = own.with_columns(task.shared[key])
        self.learner.check(narrow)
        return OnColumns(self.learner.fit(narrow, training_set[None])[0], task.shared[key])
