"""Splines, neighbours, forests and formulas, against statsmodels and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from superlearner import (
    AnalysisWarning,
    InputError,
    SuperLearnerClassifier,
    SuperLearnerRegressor,
    make_learner,
)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_gam_matches_truncated_power_splines_even_past_the_data(family, mixed, estimator_for):
    X, y, weights = mixed
    X = X[["a", "site"]].assign(few=X.b.round().clip(-1, 2))
    knots = X.a.quantile([0.05, 0.35, 0.65, 0.95]).to_numpy()

    def basis(frame):
        cubes = np.maximum(frame.a.to_numpy()[:, None] - knots, 0) ** 3
        d = (cubes[:, :3] - cubes[:, 3:]) / (knots[3] - knots[:3])
        return np.column_stack([pd.get_dummies(frame).to_numpy(float), d[:, :2] - d[:, 2:]])

    oracle = sm.GLM(y[family], basis(X), getattr(sm.families, family.title())(), var_weights=weights).fit()
    gam, new = (
        estimator_for(family)(["gam"], cv=2).fit(X, y[family], weights).learners_["gam"],
        X.assign(a=3 * X.a),
    )
    assert_allclose(gam.predict(new), oracle.predict(basis(new)), atol=1e-7)


def test_knn_matches_scikit_learn_without_ties(mixed, fitted_values):
    X, y, _ = mixed
    X, y = X.drop(columns="site"), y["gaussian"]
    oracle = make_pipeline(StandardScaler(), KNeighborsRegressor(7)).fit(X, y)
    assert_allclose(fitted_values(make_learner("knn", k=7), X, y), oracle.predict(X))


def test_knn_keeps_ties_and_uses_weights(mixed, fitted_values):
    X, y, weights = mixed
    y = y["gaussian"]
    expected = [np.average(y[X.site == site], weights=weights[X.site == site]) for site in X.site]
    assert_allclose(fitted_values("knn", X[["site"]], y, weights=weights), expected)


def test_the_forest_matches_scikit_learn(mixed, fitted_values):
    X, y, weights = mixed
    X, y, weights = X[["a"]], y["gaussian"], np.tile([0.5, 1.5], 120)
    oracle = RandomForestRegressor(5, min_samples_leaf=5, random_state=0).fit(X, y, weights)
    new = pd.DataFrame({"a": np.linspace(-2, 2, 50)})
    sl = SuperLearnerRegressor([make_learner("random_forest", n_estimators=5)], cv=np.arange(240) // 120)
    assert_allclose(sl.fit(X, y, weights).predict(new), oracle.predict(new), atol=1e-8)


def test_the_forest_gives_class_probabilities(mixed):
    X, y, _ = mixed
    sl = SuperLearnerClassifier(["mean", make_learner("random_forest", n_estimators=20)], cv=2).fit(
        X, y["multinomial"]
    )
    assert sl.cv_risk_.iloc[1] < sl.cv_risk_["mean"]
    assert_allclose(sl.predict_proba(X).sum(axis=1), 1)


@pytest.mark.parametrize(
    ("family", "oracle_family"),
    [
        (None, sm.families.Gaussian()),
        ("poisson", sm.families.Poisson()),
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
        (sm.families.Tweedie(var_power=1.5), sm.families.Tweedie(var_power=1.5)),
    ],
)
def test_a_formula_matches_statsmodels(family, oracle_family, mixed):
    X, y, weights = mixed
    data, formula = X.assign(y=np.ceil(np.exp(y["gaussian"] / 2))), "~ a * site + I(b**2) + np.abs(c)"
    sl = SuperLearnerRegressor([make_learner("glm", formula=formula, family=family)], cv=2).fit(
        X, data.y, weights
    )
    oracle = smf.glm("y" + formula, data, family=oracle_family, var_weights=weights).fit()
    assert_allclose(sl.predict(X), oracle.mu, rtol=1e-6)
    assert_allclose(sl.predict(X[:1]), oracle.mu[:1], rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "learner"), [("~ .", "glm"), ("~ .^2", "glm_interaction"), ("~ 1", "mean")]
)
def test_rs_formula_shorthands(formula, learner, mixed, fitted_values):
    X, y, _ = mixed
    X = X[["a", "b", "site"]].rename(columns={"a": "age (y)"})
    ours = fitted_values(make_learner("glm", formula=formula), X, y["binomial"], "binomial")
    assert_allclose(ours, fitted_values(learner, X, y["binomial"], "binomial"), atol=1e-7)


def test_poisson_has_main_terms_and_declines_a_negative_outcome(X, base, fitted_values):
    oracle = sm.GLM(base.Y, sm.add_constant(X), sm.families.Poisson()).fit()
    assert_allclose(fitted_values("poisson", X, base.Y), oracle.mu, rtol=1e-6)
    assert_allclose(fitted_values("poisson", X, base.Y * 1e-6), oracle.mu * 1e-6, rtol=1e-6)
    with pytest.warns(AnalysisWarning, match="outside the range of the poisson family"):
        SuperLearnerRegressor(["glm", "poisson"]).fit(X, base.Y - 1)


def test_a_formula_without_the_missingness_indicator_is_reported(X, base):
    X.loc[:9, "W1"] = np.nan
    library = [make_learner("glm", formula=terms, name=terms) for terms in ("W1", "W1 + W1_missing", "W2")]
    with pytest.warns(AnalysisWarning) as caught:
        SuperLearnerRegressor(library, cv=2).fit(X, base.Y)
    assert [str(w.message) for w in caught if "formula" in str(w.message)] == [
        "Learner 'W1' uses imputed values of 'W1'; add W1_missing to its formula."
    ]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ W9", "cannot be evaluated .*W9"),
        ("~ np.log(W1)", "missing or infinite"),
        ("Y ~ W1", "right-hand side"),
        ("~ W1 +", "cannot be evaluated"),
    ],
)
def test_a_bad_formula_is_an_error_not_a_dropped_learner(formula, message, X, base):
    with pytest.raises(InputError, match=message):
        SuperLearnerRegressor(["mean", make_learner("glm", formula=formula)]).fit(X, base.Y)
