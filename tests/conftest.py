import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from scipy.special import expit

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def r_values():
    """Results of R's SuperLearner 2.0-40 and tmle 2.0.1.1 on NHEFS; docs/validation.md gives the settings."""
    return json.loads((ROOT / "tests/fixtures/r_values.json").read_text())


@pytest.fixture(scope="session")
def nhefs():
    from causaldata import nhefs_complete

    return nhefs_complete.load_pandas().data.astype({"sex": int, "race": int})


@pytest.fixture(scope="session")
def shared_data():
    """The path of one of the public data files that are kept beside the project, not in it."""

    def path(name):
        file = ROOT.parent / "shared" / "data" / name
        if not file.exists():
            pytest.skip(f"{name} is not distributed with the project")
        return file

    return path


@pytest.fixture
def base():
    """300 rows with confounded treatment A and binary outcome Y."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(300, 3)), columns=["W1", "W2", "W3"])
    data["A"] = rng.binomial(1, expit(0.5 * data.W1))
    data["Y"] = rng.binomial(1, expit(data.A + data.W1 - 1))
    return data
