"""Lasso, ridge, elastic net and the highly adaptive lasso, against scikit-learn and their definitions."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import ElasticNet, Ridge

from superlearner import SuperLearnerRegressor, make_learner
from superlearner._learners import penalty_path
from superlearner._learners.penalty_path import PenalisedProblem
from superlearner.engine import assign_folds


@pytest.mark.parametrize("logistic", [False, True])
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("width", [6, 110])
def test_the_path_meets_the_optimality_conditions(width, l1_ratio, logistic):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, width)) + rng.normal(size=(80, 1))
    y = x[:, 0] - x[:, 1] + rng.normal(size=80)
    y, weights = (y > 0.5) * 1.0 if logistic else y, rng.integers(0, 4, 80) * 1.0
    problem = PenalisedProblem(x, y, weights, logistic, l1_ratio)
    penalties = problem.penalties()
    for penalty, coef in zip(penalties, problem.path(penalties), strict=True):
        eta, slopes = coef[0] + x @ coef[1:], coef[1:]
        residual = weights * (y - (expit(eta) if logistic else eta)) / weights.sum()
        pull = residual @ x - penalty * (1 - l1_ratio) * slopes
        excess = np.where(
            slopes,
            pull - penalty * l1_ratio * np.sign(slopes),
            pull - pull.clip(-penalty * l1_ratio, penalty * l1_ratio),
        )
        assert np.abs([residual.sum(), *excess]).max() < 1e-3


def plain_tuned_fit(x, y, weights, l1_ratio, folds):
    """Refit scikit-learn's estimator for every penalty and fold."""
    mean = np.average(y, weights=weights)
    spread = np.sqrt(np.average((y - mean) ** 2, weights=weights))
    y = (y - mean) / spread

    def fit(penalty, rows):
        model = (
            ElasticNet(penalty, l1_ratio=l1_ratio, tol=1e-10, max_iter=10**6)
            if l1_ratio
            else Ridge(penalty * weights[rows].sum())
        )
        return model.fit(x[rows], y[rows], weights[rows]).predict(x)

    def risk(penalty):
        return sum((weights * (folds == k)) @ (y - fit(penalty, folds != k)) ** 2 for k in set(folds))

    largest = np.abs(np.average(x * y[:, None], axis=0, weights=weights)).max()
    penalties = largest * np.geomspace(1 / (l1_ratio or 1e-3), 1e-3, 40)
    return mean + spread * fit(min(penalties, key=risk), folds >= 0)


@pytest.mark.parametrize(("name", "l1_ratio"), [("lasso", 1), ("elastic_net", 0.5), ("ridge", 0)])
def test_tuning_matches_a_plain_search_over_whole_clusters(name, l1_ratio, mixed, fitted_values):
    X, y, weights = mixed
    y, clusters = y["gaussian"], np.arange(len(X)) // 4
    x = pd.get_dummies(X, drop_first=True).to_numpy(float)
    x = x / np.sqrt(np.cov(x.T, aweights=weights, ddof=0).diagonal())
    expected = plain_tuned_fit(x, y, weights, l1_ratio, assign_folds(2, len(y), groups=clusters))
    ours = fitted_values(make_learner(name, folds=2), X, y, weights=weights, groups=clusters)
    assert_allclose(ours, expected, atol=1e-4)


def test_copies_within_a_cluster_do_not_pass_for_signal(fitted_values):
    rng = np.random.default_rng(0)
    clusters = np.arange(200) // 5
    X, y = pd.DataFrame(rng.normal(size=(40, 25))[clusters]), rng.normal(size=40)[clusters]
    whole, split = (fitted_values("lasso", X, y, groups=groups).var() for groups in (clusters, None))
    assert whole < split / 4


def test_hal_is_a_lasso_on_steps_and_their_products(mixed, fitted_values):
    X, y, weights = mixed
    X, y = X[["a", "b", "site"]], y["gaussian"]

    def steps(levels):
        numeric = [[X[c] > X[c].quantile(q, interpolation="lower") for q in levels] for c in "ab"]
        return [*numeric, [X.site == "north", X.site == "west"]]

    basis = [step for term in steps([0.25, 0.5, 0.75]) for step in term]
    basis += [u & v for s, t in itertools.combinations(steps([0.5]), 2) for u in s for v in t]
    expected = plain_tuned_fit(np.array(basis, float).T, y, weights, 1, assign_folds(2, len(y)))
    hal = make_learner("hal", knots=3, interaction_knots=1, folds=2)
    assert_allclose(fitted_values(hal, X, y, weights=weights), expected, atol=1e-4)


def test_hal_finds_an_interaction_only_at_its_degree():
    x = np.random.default_rng(0).integers(0, 2, (200, 3))
    library = [make_learner("hal", max_degree=degree) for degree in (2, 3)]
    risks = SuperLearnerRegressor(library, cv=2).fit(x, x.sum(axis=1) % 2).cv_risk_
    assert risks.iloc[0] > 0.2
    assert risks.iloc[1] < 0.01


def test_the_search_on_wide_data_matches_the_whole_path(monkeypatch, mixed, fitted_values):
    X, y, _ = mixed
    whole = fitted_values("lasso", X, y["gaussian"])
    monkeypatch.setattr(penalty_path, "_NARROW", 0)
    assert_allclose(fitted_values("lasso", X, y["gaussian"]), whole, atol=1e-3)


def test_logistic_lasso_is_near_the_glm_where_signal_is_strong(mixed, fitted_values):
    X, y, _ = mixed
    for family in ("binomial", "multinomial"):
        lasso, glm, mean = (
            fitted_values(name, X[["a"]], y[family], family) for name in ("lasso", "glm", "mean")
        )
        assert np.abs(lasso - glm).mean() < np.abs(mean - glm).mean() / 4
