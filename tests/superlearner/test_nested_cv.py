import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn import metrics
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeClassifier

from superlearner import AnalysisWarning, InputError, SuperLearnerClassifier, SuperLearnerRegressor, nested_cv

LIBRARY = ["mean", "glm", "glm_interaction"]
FOLDS = np.arange(240) // 48


@pytest.mark.parametrize("family", ["gaussian", "binomial", "multinomial"])
def test_predictions_equal_a_refit_for_each_outer_fold(family, mixed, estimator_for):
    X, y, weights = mixed
    X, y, estimator = X[["a", "b"]], y[family], estimator_for(family)
    result = nested_cv(estimator(LIBRARY), X, y, cv=FOLDS, sample_weight=weights)
    for fold in range(5):
        train = fold != FOLDS
        sl = estimator(LIBRARY, cv=FOLDS[train]).fit(X[train], y[train], weights[train])
        expected = {name: learner.predict(X[~train]) for name, learner in sl.learners_.items()}
        expected["super_learner"] = sum(weight * expected[name] for name, weight in sl.weights_.items())
        expected["discrete"] = expected[sl.cv_risk_.idxmin()]
        for name, predictions in expected.items():
            assert_allclose(result.predictions[name][~train], predictions, atol=1e-7)
        assert_allclose(result.weights.loc[fold], sl.weights_, atol=1e-6)


@pytest.mark.parametrize("cluster_size", [1, 4])
def test_standard_errors_match_statsmodels_cluster_robust_ones(cluster_size, mixed):
    X, y, weights = mixed
    y, clusters = y["gaussian"], np.arange(240) // cluster_size
    result = nested_cv(SuperLearnerRegressor(LIBRARY, cv=3), X, y, sample_weight=weights, groups=clusters)
    losses, row = result.predictions.sub(y, axis=0) ** 2, result.summary(level=0.9).loc["mean"]

    def mean_of(values):
        return sm.WLS(values.to_numpy(), np.ones(240), weights).fit(
            cov_type="cluster", cov_kwds={"groups": clusters}
        )

    risk, difference = mean_of(losses["mean"]), mean_of(losses["mean"] - losses["super_learner"])
    assert_allclose(
        row[["risk", "std_error", "lower", "upper"]], [*risk.params, *risk.bse, *risk.conf_int(0.1)[0]]
    )
    assert_allclose(row[["difference", "difference_se"]], [*difference.params, *difference.bse])
    assert (result.folds.groupby(clusters).nunique() == 1).all()


@pytest.mark.parametrize("family", ["binomial", "multinomial"])
def test_log_loss_matches_scikit_learn(family, mixed):
    X, y, weights = mixed
    result = nested_cv(SuperLearnerClassifier(["mean", "glm"], cv=5), X, y[family], sample_weight=weights)
    for name, risk in result.summary("log_loss")["risk"].items():
        assert risk == pytest.approx(
            metrics.log_loss(y[family], result.predictions[name], sample_weight=weights)
        )


def test_auc_matches_scikit_learn_and_its_error_a_count_of_pairs(mixed):
    X, y, weights = mixed
    y = y["binomial"]
    result = nested_cv(
        SuperLearnerClassifier(["mean", "glm"]), X[["a"]].round(), y, cv=FOLDS, sample_weight=weights
    )
    scores, table = result.predictions["glm"].to_numpy(), result.summary("auc")
    own = [fold == FOLDS for fold in range(5)]
    expected = np.mean([metrics.roc_auc_score(y[r], scores[r], sample_weight=weights[r]) for r in own])
    assert table["auc"][["mean", "glm"]].tolist() == pytest.approx([0.5, expected])

    contributions = []
    for row in range(240):
        peers = own[FOLDS[row]] & (y == y[row])
        rivals = own[FOLDS[row]] & (y != y[row])
        right = (1 + np.sign(scores[row] - scores[rivals]) * (2 * y[row] - 1)) / 2
        placement = np.average(right, weights=weights[rivals])
        contributions.append(weights[row] / weights[peers].sum() * (placement - expected) / 5)
    assert table.loc["glm", "std_error"] == pytest.approx(np.sqrt(240 * np.var(contributions, ddof=1)))


@pytest.mark.filterwarnings("ignore:The metalearner gave every learner zero weight")
def test_folds_without_an_event_are_left_out_of_the_auc_with_a_warning(X):
    y = np.arange(300) < 3
    result = nested_cv(SuperLearnerClassifier(["glm"]), X, y)
    with pytest.warns(AnalysisWarning, match="the 3 of 10 folds"):
        row = result.summary("auc").loc["glm"]
    scores, folds = result.predictions["glm"], result.folds
    by_fold = [metrics.roc_auc_score(y[folds == fold], scores[folds == fold]) for fold in folds[y]]
    assert row["auc"] == pytest.approx(np.mean(by_fold))
    assert row["std_error"] > np.std(by_fold) / np.sqrt(3)


def test_a_bounded_log_loss_is_reported(X, base):
    result = nested_cv(SuperLearnerClassifier(["glm", DecisionTreeClassifier()], cv=2), X, base.Y)
    with pytest.warns(AnalysisWarning, match="probability below 1e-15"):
        assert result.summary("log_loss")["risk"].idxmax() == "DecisionTreeClassifier"


@pytest.mark.parametrize("loss", ["squared_error", "log_loss", "auc"])
def test_a_failed_learner_has_no_risk(loss, X, base):
    with pytest.warns(AnalysisWarning, match="left out"):
        result = nested_cv(
            SuperLearnerClassifier(["glm", ("bad", DecisionTreeClassifier(max_depth=-1))]), X, base.Y
        )
    assert result.summary(loss)["risk"].isna().tolist() == [False, False, False, True]
    assert "bad was left out" in repr(result)


def test_the_estimator_is_not_fitted_and_the_index_is_kept(X, base):
    sl, index = SuperLearnerRegressor(["glm"]), pd.Index([f"P{i}" for i in range(300)])
    result = nested_cv(sl, X.set_axis(index), base.Y)
    assert result.predictions.index.equals(index)
    assert vars(sl) == vars(SuperLearnerRegressor(["glm"]))
    assert result.summary()["difference"].tolist() == [0, 0, 0]


def test_bad_requests_are_refused(X, base):
    result = nested_cv(SuperLearnerRegressor(["glm"]), X, base.Y)
    for options, message in [
        ({"loss": "auc"}, "needs a SuperLearnerClassifier"),
        ({"loss": "mse"}, "must be"),
        ({"level": 95}, "between 0 and 1"),
    ]:
        with pytest.raises(InputError, match=message):
            result.summary(**options)
    with pytest.raises(InputError, match="not LinearRegression"):
        nested_cv(LinearRegression(), X, base.Y)
    with pytest.raises(InputError, match="own row named 'discrete'"):
        nested_cv(SuperLearnerRegressor([("discrete", "glm")]), X, base.Y)
