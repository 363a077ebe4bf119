import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin

from superlearner import SuperLearnerClassifier, SuperLearnerRegressor
from superlearner.engine import cross_fit, encode


@pytest.fixture
def X(base):
    return base.drop(columns="Y")


@pytest.fixture
def mixed():
    """Covariates with a factor, an outcome of each family, and row weights."""
    rng = np.random.default_rng(1)
    X = pd.DataFrame(rng.normal(size=(240, 4)), columns=["a", "b", "c", "d"])
    X["site"] = rng.choice(["east", "north", "west"], 240)
    signal = X.a + 0.3 * X.b + 0.5 * X.a * X.b + 0.7 * (X.site == "west")
    outcomes = {
        "gaussian": (signal + rng.normal(size=240)).to_numpy(),
        "binomial": rng.binomial(1, expit(signal)),
        "multinomial": np.digitize(signal + rng.logistic(size=240), [-0.7, 0.9]),
    }
    return X, outcomes, rng.uniform(0.3, 3, 240)


@pytest.fixture(scope="session")
def fitted_values():
    """One learner's predictions for the rows that it was fitted on."""

    def fit(learner, X, y, family="gaussian", **options):
        matrix = np.eye(y.max() + 1)[y] if family == "multinomial" else np.array(y, float).reshape(len(y), -1)
        result = cross_fit(encode(X)[0], matrix, learner=learner, folds=None, family=family, **options)
        return result.predictions[0].squeeze()

    return fit


@pytest.fixture(scope="session")
def estimator_for():
    return lambda family: SuperLearnerRegressor if family == "gaussian" else SuperLearnerClassifier


@pytest.fixture
def spy():
    """A regressor that logs each fit and prediction. The first covariate must be the row's number."""

    class Spy(RegressorMixin, BaseEstimator):
        fits, predictions = [], []  # on the class, so that its clones share them

        def fit(self, X, y, sample_weight=None):
            self.rows_, self.mean_ = X[:, 0].astype(int), np.average(y, weights=sample_weight)
            self.fits.append((self.rows_, sample_weight))
            return self

        def predict(self, X):
            self.predictions.append((self.rows_, X[:, 0].astype(int)))
            return np.full(len(X), self.mean_)

    return Spy()
