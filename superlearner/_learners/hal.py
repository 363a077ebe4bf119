"""The highly adaptive lasso: a lasso on step functions of the covariates and their products."""

import itertools
from dataclasses import dataclass

import numpy as np

from .._checks import check_count, check_memory
from .._errors import InputError
from .._types import Array
from .base import Declined, Learner, Model, Task, check_limit
from .penalised import ElasticNet, as_model, penalised_fit

Step = tuple[int, float]  # the indicator that a column exceeds a knot


@dataclass(frozen=True, eq=False)
class StepBasis:
    """An intercept, and the products of the given steps."""

    products: list[tuple[Step, ...]]

    def __call__(self, X: Array) -> Array:
        X = np.asfortranarray(X)
        basis = np.ones((1 + len(self.products), len(X)), bool)
        for row, product in zip(basis[1:], self.products, strict=True):
            for column, knot in product:
                row &= X[:, column] > knot
        return basis.T


@dataclass(frozen=True)
class HighlyAdaptiveLasso(Learner):
    """Products of up to `max_degree` steps, with knots at quantiles.

    A covariate has at most `knots` knots on its own and `interaction_knots` in a product. The basis, counted
    once for each class of a multiclass outcome, may have `max_coefficients` functions.
    """

    max_degree: int = 2
    knots: int = 25
    interaction_knots: int = 4
    folds: int = ElasticNet.folds
    max_coefficients: int = 5000

    def __post_init__(self) -> None:
        check_count(self.folds, "folds", fewest=2)

    def check(self, task: Task) -> list[str]:
        # The products of each degree are counted by a polynomial's coefficients, without listing them.
        by_degree = np.ones(1)
        for steps in _steps(task, self.interaction_knots):
            by_degree = np.convolve(by_degree, [1, len(steps)])[: self.max_degree + 1]
        count = sum(map(len, _steps(task, self.knots))) + int(by_degree[2:].sum())
        n_classes = task.y.shape[1] if task.family == "multinomial" else 1
        check_limit(count * n_classes, "coefficients", self.max_coefficients)
        try:
            check_memory(3 * count * len(task.X), "its basis", "")
        except InputError as error:
            raise Declined(str(error)) from None
        return []

    def fit(self, task: Task, train: Array) -> list[Model]:
        products: list[tuple[Step, ...]] = [(step,) for steps in _steps(task, self.knots) for step in steps]
        coarse = _steps(task, self.interaction_knots)
        for degree in range(2, self.max_degree + 1):
            for terms in itertools.combinations(coarse, degree):
                products += itertools.product(*terms)
        return [self._fit_rows(task, task.rows(training_set), products) for training_set in train]

    def _fit_rows(self, task: Task, rows: Array, products: list[tuple[Step, ...]]) -> Model:
        x = StepBasis(products)(task.X[rows])
        # Of the functions that agree on these rows, the first is kept: it has the lowest degree.
        distinct = np.sort(np.unique(np.packbits(x.T, axis=1), axis=0, return_index=True)[1])[1:]
        coef = penalised_fit(task, rows, x[:, distinct].astype(float), ElasticNet(1, self.folds))
        active = coef[1:].any(axis=1)
        return as_model(
            StepBasis([products[j - 1] for j in distinct[active]]), coef[np.r_[True, active]], task
        )


def _steps(task: Task, n_knots: int) -> list[list[Step]]:
    """Each term's steps. A factor's dummies are one term, and are never multiplied together."""
    steps: list[list[Step]] = [[] for _ in np.unique(task.terms)]
    for column, term in zip(task.scaler.kept.tolist(), task.terms, strict=True):
        values = task.X[:, column]
        knots = distinct = np.unique(values)[:-1]
        if len(distinct) > n_knots:
            quantiles = np.quantile(values, np.arange(1, n_knots + 1) / (n_knots + 1), method="lower")
            knots = np.unique(np.minimum(quantiles, distinct[-1]))
        steps[term] += [(column, knot) for knot in knots.tolist()]
    return steps
