import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from superlearner import AnalysisWarning, InputError
from superlearner.engine import assign_folds


@given(
    counts=st.lists(st.integers(1, 40), min_size=1, max_size=4), k=st.integers(2, 10), seed=st.integers(0, 99)
)
def test_classes_and_rows_are_spread_evenly(counts, k, seed):
    classes = np.repeat(range(len(counts) + 1), [10, *counts])
    table = pd.crosstab(assign_folds(k, len(classes), strata=classes, random_state=seed), classes)
    assert len(table) == k
    assert np.ptp(table.to_numpy(), axis=0).max() <= 1
    assert np.ptp(table.sum(axis=1)) <= 1


def test_clusters_stay_whole_and_their_events_are_spread():
    cluster, event = np.arange(300) // 3, (np.arange(300) % 3 == 0) & (np.arange(300) < 30)
    folds = assign_folds(10, 300, strata=event, groups=cluster)
    assert (pd.Series(folds).groupby(cluster).nunique() == 1).all()
    assert np.bincount(folds, event).tolist() == [1] * 10
    assert np.bincount(folds).tolist() == [30] * 10


def test_the_seed_decides_the_folds():
    first, same, other = (assign_folds(5, 50, random_state=seed).tolist() for seed in (0, 0, 1))
    assert first == same != other


def test_own_labels_are_kept():
    assert assign_folds(["b", "a", "b", "c"], 4).tolist() == [0, 1, 0, 2]


def test_too_few_clusters_give_fewer_folds_and_a_warning():
    with pytest.warns(AnalysisWarning, match="10 folds were asked of 3 clusters"):
        assert set(assign_folds(10, 6, groups=list("aabbcc"))) == {0, 1, 2}


@pytest.mark.parametrize(
    ("folds", "groups", "message"),
    [
        (1, None, "at least 2 folds"),
        ([0, 1], None, "each of the 4 rows"),
        ([0, 0, 0, 0], None, "all the same"),
        ([0, 1, None, 1], None, r"missing in 1 row \(2\)"),
        ([0, 1, 1, 1], [7, 7, 8, 8], r"split clusters, in 2 rows \(0, 1\)"),
        (2, [7, 7, 7, 7], "at least 2 clusters"),
        (2, [7, np.nan, 8, 8], "cluster label is missing"),
    ],
)
def test_bad_folds_are_refused(folds, groups, message):
    with pytest.raises(InputError, match=message):
        assign_folds(folds, 4, groups=groups)
