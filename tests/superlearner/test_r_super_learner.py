"""Agreement with R's SuperLearner on NHEFS, with the same folds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

CASES = ["gaussian_nnls", "binomial_nnls", "gaussian_convex", "gaussian_weighted", "binomial_weighted"]


def test_every_stored_case_is_compared(r_values):
    assert sorted(r_values["superlearner"]) == sorted(CASES)


@pytest.mark.parametrize("name", CASES)
def test_risks_weights_and_predictions_match_r(name, r_values, nhefs, estimator_for):
    case, row = r_values["superlearner"][name], np.arange(len(nhefs))
    X, y = nhefs[case["covariates"]], nhefs[case["outcome"]]
    sl = estimator_for(case["family"])(case["library"], metalearner=case["method"], cv=row % 10)
    sl.fit(X, y, sample_weight=1 + row % 3 if case["weighted"] else None)

    first = sl.predict(X[:5]) if case["family"] == "gaussian" else sl.predict_proba(X[:5])[:, 1]
    assert sl.cv_risk_.to_dict() == pytest.approx(case["cv_mse"], abs=1e-5)
    assert sl.weights_.to_dict() == pytest.approx(case["weights"], abs=1e-5)
    assert_allclose(first, case["first_predictions"], rtol=0, atol=1e-5)
