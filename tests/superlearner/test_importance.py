import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from superlearner import (
    InputError,
    SuperLearnerClassifier,
    SuperLearnerRegressor,
    make_learner,
    nested_cv,
    variable_importance,
)
from superlearner._importance import _donors

GLM = SuperLearnerRegressor(["glm"], cv=5)


@pytest.fixture
def linear():
    """y = 2 a + b + noise, all standard normal, and `twin` is nearly `a`."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(4000, 3)), columns=["idle", "b", "a"])
    return X, 2 * X.a + X.b + rng.normal(size=4000), X.a + 0.01 * rng.normal(size=4000)


@pytest.mark.parametrize(("method", "truth"), [("permutation", [8, 2, 0]), ("removal", [4, 1, 0])])
def test_known_importances_are_recovered(method, truth, linear):
    X, y, _ = linear
    table = variable_importance(GLM, X, y, method=method)
    assert list(table.index) == ["a", "b", "idle"]
    assert_allclose(table["importance"], truth, rtol=0.1, atol=0.01)
    assert_allclose(table["ratio"], 1 + table["importance"] / nested_cv(GLM, X, y).summary()["risk"].iloc[0])


def test_a_set_shows_what_its_members_hide(linear):
    X, y, twin = linear
    sets = {"a": ["a"], "both": ["a", "twin"]}
    table = variable_importance(GLM, X.assign(twin=twin), y, method="removal", covariates=sets)
    assert_allclose(table["importance"][["a", "both"]], [0, 4], rtol=0.1, atol=0.01)
    shuffled = variable_importance(GLM, X.assign(twin=twin), y, covariates=sets)
    assert shuffled.loc["both", "importance"] == pytest.approx(8, rel=0.1)


@pytest.mark.parametrize("loss", ["squared_error", "log_loss", "auc"])
def test_removal_equals_nested_cv_without_the_covariate(loss, mixed):
    X, y, weights = mixed
    sl = SuperLearnerClassifier(["mean", "glm"], cv=5)
    options = {"sample_weight": weights, "groups": np.arange(240) // 2}
    table = variable_importance(
        sl, X, y["binomial"], method="removal", covariates=["site"], loss=loss, **options
    )
    full, reduced = (
        nested_cv(sl, data, y["binomial"], **options).summary(loss).loc["super_learner", "risk"]
        for data in (X, X.drop(columns="site"))
    )
    assert table.loc["site", "importance"] == pytest.approx(reduced - full)


@pytest.mark.parametrize("method", ["permutation", "removal"])
def test_libraries_that_name_covariates(method, linear):
    X, y, _ = linear
    library = [make_learner("glm", covariates=["a"]), make_learner("glm", formula="~ a + b")]
    table = variable_importance(
        SuperLearnerRegressor(library, cv=2), X[:300], y[:300], method=method, n_repeats=1
    )
    assert table["importance"]["idle"] == 0
    assert table["importance"]["b"] > 0.5


def test_the_permutation_error_counts_each_row_as_donor_too():
    # With y = x the rise is twice the sample variance, whose standard error is sqrt(8 / n).
    x = np.random.default_rng(0).normal(size=(4000, 1))
    table = variable_importance(GLM, x, x[:, 0], n_repeats=40)
    assert table.loc[0, "std_error"] == pytest.approx(np.sqrt(8 / 4000), rel=0.15)


def test_donors_are_a_permutation_or_follow_the_weights():
    rng = np.random.default_rng(0)
    assert sorted(_donors(np.ones(50), rng)) == list(range(50))
    weights = np.repeat([0.0, 1, 3], 40)
    assert_allclose(np.bincount(_donors(weights, rng)[40:] // 40), [0, 20, 60], atol=8)


def test_the_same_call_gives_the_same_table_with_two_workers(mixed):
    X, y, _ = mixed
    one, two = (
        variable_importance(SuperLearnerClassifier(["mean", "glm"], cv=2, n_jobs=n), X, y["multinomial"])
        for n in (1, 2)
    )
    assert_frame_equal(one, two, check_exact=True)
    assert one.index[0] == "a"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "shap"}, "method must be"),
        ({"covariates": ["w1"]}, "The nearest is 'W1'"),
        ({"covariates": {"none": []}}, "is empty"),
        ({"n_repeats": 0}, "n_repeats must be"),
        ({"loss": "auc"}, "needs a SuperLearnerClassifier"),
        ({"level": 0}, "level must be"),
    ],
)
def test_bad_requests_are_refused_before_fitting(options, message, X, base, spy):
    with pytest.raises(InputError, match=message):
        variable_importance(SuperLearnerRegressor([spy]), X, base.Y, **options)
    assert not spy.fits
