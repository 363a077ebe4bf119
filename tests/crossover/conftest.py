import numpy as np
import pytest

from crossover import Trial, simulate_trial


@pytest.fixture(scope="session")
def make_trial():
    def make(data, covariates=("W",), **options):
        return Trial(data, "A", "Y", "S", "Sc", covariates, **{"propensity": 0.5, **options})

    return make


@pytest.fixture
def data():
    return simulate_trial(3000, random_state=1)


@pytest.fixture
def discrete(data):
    """A binary covariate and a marker with three levels, so that GLMs within an arm are saturated."""
    levels = {name: np.sign(np.round(data[name] * 1.6 - 0.65)) + 1 for name in ("S", "Sc")}
    return data.assign(W=1 * (data.W > 0.4), **levels)
