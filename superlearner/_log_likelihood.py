"""Non-negative logistic regression by Newton's method, with each bounded step solved by cvxpy.

A step's size does not grow with the rows. One exponential-cone problem would, and fails on near-separation.
"""

import numpy as np
from scipy.special import log_softmax

from ._types import Array

_CAP = 100  # keeps the coefficients finite where classes are separated
_MAX_STEPS = 60


def likelihood_weights(z: Array, y: Array, weights: Array) -> Array:
    """Maximise the likelihood of softmax(z @ coef) over coef >= 0.

    `z` is (classes, rows, learners) and `y` is (classes, rows).
    """
    import cvxpy as cp

    k, share = z.shape[2], weights / weights.sum()
    step, root = cp.Variable(k), cp.Parameter((k, k))
    slope, current = cp.Parameter(k), cp.Parameter(k)
    quadratic = cp.Problem(
        cp.Minimize(cp.sum_squares(root @ step) / 2 + slope @ step),
        [current + step >= 0, current + step <= _CAP],
    )

    def loss(coef: Array) -> float:
        return -np.sum(share * y * log_softmax(z @ coef, axis=0))

    coef = np.zeros(k)
    for _ in range(_MAX_STEPS):
        p = np.exp(log_softmax(z @ coef, axis=0))
        centred = z - np.einsum("cn,cnk->nk", p, z)
        gradient = -np.einsum("cn,cnk->k", share * y, centred)
        scaled = (centred * np.sqrt(share * p)[:, :, None]).reshape(-1, k)
        values, vectors = np.linalg.eigh(scaled.T @ scaled)
        size = max(values[-1], np.abs(gradient).max(), 1e-300) / 1e3  # the solver's tolerances are absolute
        # The faint ridge steadies a step between repeated learners, and does not move the maximum.
        root.value = np.sqrt(np.maximum(values, 0) / size + 1e-5)[:, None] * vectors.T
        slope.value, current.value = gradient / size, coef
        quadratic.solve(solver=cp.CLARABEL)
        if step.value is None:
            raise ArithmeticError(f"The metalearner's solver ended with status {quadratic.status!r}.")
        move, before = np.array(step.value), loss(coef)
        while loss(coef + move) > before and np.abs(move).max() > 1e-12:
            move /= 2
        coef = coef + move
        if before - loss(coef) < 1e-11:
            break
    return np.where(coef > 1e-4, coef, 0)
