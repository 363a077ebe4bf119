import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from superlearner import (
    InputError,
    SuperLearnerRegressor,
    make_learner,
    nested_cv,
    plot_importance,
    plot_learners,
    variable_importance,
)

NOT_MATHS = r"cost_$\nope{$"


@pytest.fixture
def ax():
    return Figure().subplots()


def labels(ax):
    return [label.get_text() for label in ax.get_yticklabels()]


def dots(ax):
    """The value and style of the dot on each row."""
    return {
        int(row): (value, line.get_marker(), line.get_markerfacecolor() == "white")
        for line in ax.lines
        for value, row in line.get_xydata()
        if line.get_marker() != "None" and np.isfinite(value)
    }


@pytest.mark.filterwarnings("ignore:Learner")
def test_a_fitted_ensemble_prints_its_table(X, base):
    sl = SuperLearnerRegressor([("<b>", "glm"), make_learner("knn", max_rows=9, name="near")])
    assert str(sl) == repr(sl)
    assert "<table" not in sl._repr_html_().partition("<details")[0]
    lines = str(sl.fit(X, base.Y)).splitlines()
    assert lines[2].split() == ["<b>", "1.000", f"{sl.cv_risk_.iloc[0]:.4f}"]
    assert lines[-1].startswith("near was left out: it would have 300 rows")
    for page in (
        sl._repr_mimebundle_()["text/html"],
        sl._repr_html_(),
        nested_cv(sl, X, base.Y)._repr_html_(),
    ):
        assert "<th>&lt;b&gt;</th>" in page


def test_a_table_of_learners_is_drawn_best_first(ax):
    table = pd.DataFrame({"risk": [3, np.nan, 1], "weight": [0, 0, 1]}, ["mean", "failed", NOT_MATHS])
    assert plot_learners(table, ax=ax) is ax
    ax.figure.savefig(io.BytesIO())
    assert labels(ax) == [NOT_MATHS, "mean", "failed"]
    assert labels(ax.child_axes[0]) == ["1.00", "0.00", "left out"]
    assert dots(ax) == {0: (1, "o", False), 1: (3, "o", True)}


def test_a_fitted_ensemble_is_drawn(ax, X, base):
    sl = SuperLearnerRegressor(["mean", "glm"]).fit(X, base.Y)
    plot_learners(sl, ax=ax)
    assert [dots(ax)[row][0] for row in range(2)] == sl.cv_risk_[labels(ax)].tolist()


def test_nested_risks_are_drawn_with_limits(ax, X, base):
    result = nested_cv(SuperLearnerRegressor(["mean", "glm"]), X, base.Y)
    plot_learners(result, ax=ax)
    limits = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    assert_allclose(limits, result.summary().loc[labels(ax), ["lower", "upper"]])
    assert dots(ax)[labels(ax).index("super_learner")][1] == "D"
    assert ax.get_xlabel() == "Cross-validated squared error"


def test_importances_are_drawn(ax, X, base):
    table = variable_importance(SuperLearnerRegressor(["glm"]), X.rename(columns={"W1": NOT_MATHS}), base.Y)
    assert plot_importance(table, top=2, ax=ax) is ax
    ax.figure.savefig(io.BytesIO())
    assert labels(ax) == [NOT_MATHS, "A"]
    assert [dots(ax)[row][0] for row in range(2)] == table["importance"][:2].tolist()
    assert ax.get_ylabel() == "Top 2 of 4"


@pytest.mark.parametrize("plot", [plot_learners, plot_importance])
def test_other_tables_are_refused(plot, base):
    with pytest.raises(InputError, match="Give a table with the columns"):
        plot(base)
