"""The metalearners against scipy, on the same out-of-fold predictions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize, nnls
from scipy.special import expit, log_softmax, logit, softmax
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeRegressor

from superlearner import AnalysisWarning, InputError, SuperLearnerClassifier, SuperLearnerRegressor
from superlearner._log_likelihood import likelihood_weights
from superlearner._simplex import nonnegative_weights

LIBRARY = ["mean", "glm", "glm_interaction", "knn"]


def convex_weights(z, y):
    """Non-negative least squares on the residuals, with a row that pulls the sum to one, is exact."""
    weights = nnls(np.vstack([z - y[:, None], np.ones(z.shape[1])]), np.r_[np.zeros(len(y)), 1])[0]
    return weights / weights.sum()


def long_form(sl, y, weights):
    """The out-of-fold predictions, outcome and weights, with a row for each row and class."""
    z = np.column_stack([sl.cv_predictions_[name].to_numpy().ravel() for name in LIBRARY])
    target = y if len(z) == len(y) else np.eye(3)[y].ravel()
    return z, target, np.repeat(weights, len(z) // len(y))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "multinomial"])
@pytest.mark.parametrize("method", ["nnls", "convex", "discrete"])
def test_squared_error_metalearners(method, family, mixed, estimator_for):
    X, y, weights = mixed
    sl = estimator_for(family)(LIBRARY, method, cv=4).fit(X, y[family], weights)
    z, target, row_weights = long_form(sl, y[family], weights)
    z, target = z * np.sqrt(row_weights)[:, None], target * np.sqrt(row_weights)
    risks = ((z - target[:, None]) ** 2).sum(axis=0) / weights.sum()
    expected = {
        "nnls": nnls(z, target)[0],
        "convex": convex_weights(z, target),
        "discrete": risks == risks.min(),
    }
    assert_allclose(sl.cv_risk_, risks)
    assert_allclose(sl.weights_, expected[method] / expected[method].sum(), atol=1e-8)

    blended = sum(weight * sl.learners_[name].predict(X) for name, weight in sl.weights_.items())
    ours = sl.predict(X) if family == "gaussian" else sl.predict_proba(X)
    assert_allclose(ours[:, 1] if family == "binomial" else ours, blended)


@given(seed=st.integers(0, 10**6), k=st.integers(1, 9), shift=st.sampled_from([0, 1e3]), convex=st.booleans())
def test_a_batch_of_problems_matches_scipy(seed, k, shift, convex):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(6, 40, 1))
    z = y * rng.uniform(-0.5, 1, (6, 1, k)) + rng.normal(size=(6, 40, k)) * 10 ** rng.uniform(
        -3, 2, (6, 1, k)
    )
    columns = np.concatenate([z - y, y + shift], axis=2)
    ours = nonnegative_weights(columns.mT @ columns, np.ones((6, k), bool), convex)
    for weights, own_z, own_y in zip(ours, z + shift, y[:, :, 0] + shift, strict=True):
        assert_allclose(weights, convex_weights(own_z, own_y) if convex else nnls(own_z, own_y)[0], atol=1e-6)


@pytest.mark.parametrize("family", ["binomial", "multinomial"])
def test_log_likelihood_metalearner(family, mixed):
    X, y, weights = mixed
    y = y[family]
    sl = SuperLearnerClassifier(LIBRARY, "nnloglik", cv=4).fit(X, y, weights)

    def probabilities(members, coef):
        members = np.clip(np.stack(members, axis=-1), 0.001, 0.999)
        if family == "multinomial":
            return softmax(np.log(members) @ coef, axis=1)
        return expit(np.outer(logit(members) @ coef, [-1, 1]))

    def loss(coef):
        held_out = probabilities([sl.cv_predictions_[name] for name in LIBRARY], coef)
        return -weights @ np.log(held_out[np.arange(len(y)), y])

    best = minimize(loss, np.full(4, 0.25), bounds=[(0, None)] * 4, tol=1e-13).x
    assert_allclose(sl.weights_, best / best.sum(), atol=1e-4)
    refits = [sl.learners_[name].predict(X) for name in LIBRARY]
    assert_allclose(sl.predict_proba(X), probabilities(refits, sl.weights_.to_numpy()))


@given(seed=st.integers(0, 10**6), k=st.integers(2, 12), signal=st.sampled_from([0, 1, 10]))
def test_log_likelihood_under_separation_repeats_and_uneven_weights(seed, k, signal):
    rng = np.random.default_rng(seed)
    y, weights = np.eye(3)[rng.integers(0, 3, 30)].T, np.exp(2 * rng.normal(size=30))
    z = signal * rng.random(k) * y[:, :, None] + rng.normal(size=(3, 30, k))
    z[:, :, 1] = z[:, :, 0]

    def loss(coef):
        return -np.sum(weights * y * log_softmax(z @ coef, axis=0)) / weights.sum()

    oracle = minimize(loss, np.zeros(k), bounds=[(0, 100)] * k, tol=1e-13)
    assert loss(likelihood_weights(z, y, weights)) < oracle.fun + 1e-7


@pytest.mark.parametrize(
    "regressor", [LinearRegression(), DecisionTreeRegressor(max_depth=2, random_state=0)]
)
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_any_regressor_is_a_metalearner(regressor, family, mixed, estimator_for):
    X, y, weights = mixed
    sl = estimator_for(family)(LIBRARY, regressor, cv=4).fit(X, y[family], weights)
    regressor.fit(*long_form(sl, y[family], weights))
    expected = regressor.predict(np.column_stack([sl.learners_[name].predict(X) for name in LIBRARY]))
    if family == "gaussian":
        assert_allclose(sl.predict(X), expected)
    else:
        assert_allclose(sl.predict_proba(X)[:, 1], expected.clip(0, 1), atol=1e-12)
    assert_allclose(sl.weights_, getattr(regressor, "coef_", np.nan))


def test_a_metalearner_without_weights_is_named(mixed):
    X, y, weights = mixed
    with pytest.warns(AnalysisWarning, match="metalearner cannot take row weights"):
        SuperLearnerRegressor(["mean", "glm"], KNeighborsRegressor()).fit(X, y["gaussian"], weights)


def test_a_repeated_learner_gives_its_weight_to_the_first(X, base):
    once = SuperLearnerRegressor(["mean", "glm"]).fit(X, base.Y).weights_
    twice = SuperLearnerRegressor(["mean", "glm", ("again", "glm")]).fit(X, base.Y).weights_
    assert_allclose(twice, [*once, 0], atol=1e-9)


@pytest.mark.parametrize(
    ("metalearner", "message"),
    [
        ("nnloglik", "within 0 and 1"),
        ("best", "must be a regressor"),
        (LogisticRegression(), "must be a regressor"),
    ],
)
def test_unsuitable_metalearners_are_refused(metalearner, message, X):
    with pytest.raises(InputError, match=message):
        SuperLearnerRegressor(["mean", "glm"], metalearner).fit(X, np.arange(300))
