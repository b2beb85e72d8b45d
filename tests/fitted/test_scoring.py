"""Scores of held-out errors and their intervals, against hand calculations and closed forms."""

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic.fitted.cross_validation.scoring import cautions, score

#: The 95th percentile of a standard normal variable.
Z = 1.6449
#: From 1,000 resamples, a 90% interval's width has an sd of 2.9%. This is three of them.
WIDTH = 0.09


def errors(error, event_id, **columns):
    usual = {"imt": "PGA", "model": "ergodic", "repeat": 1, "mag": 5.0, "rrup": 30.0, "sd": 1.0}
    given = {"error": error, "event_id": event_id, "sequence_id": event_id}
    return pd.DataFrame(given | usual | columns)


def test_scores_by_hand():
    (row,) = score(errors([1.0, -3.0, 3.5, 4.5], list("aabc"), sd=2.0), 0).scores.itertuples()
    assert (row.records, row.events) == (4, 3)
    assert (row.rmse, row.bias) == pytest.approx((np.sqrt(42.5 / 4), 1.5))
    assert row.log_score == pytest.approx(-np.log(2 * np.sqrt(2 * np.pi)) - 42.5 / 32)
    # The limits are 1.35, 3.29 and 3.92.
    assert (row.coverage_50, row.coverage_90, row.coverage_95) == (0.25, 0.5, 0.75)


def test_splits_are_averaged_and_their_records_counted_once():
    splits = [errors([size, -size], ["a", "b"], repeat=size) for size in (1, 3)]
    (row,) = score(pd.concat(splits), 0).scores.itertuples()
    assert (row.rmse, row.records, row.events) == (2, 2, 2)


def test_a_class_holds_its_lower_edge():
    where = {"mag": [2.9, 5.99, 6.0, 7.8], "rrup": [0.0, 20.0, 49.9, 200.0]}
    by_class = score(errors([1.0, 2.0, 3.0, 5.0], list("abcd"), **where), 0).by_class
    assert by_class[["by", "subset", "records", "bias"]].to_numpy().tolist() == [
        ["magnitude", "M below 3", 1, 1],
        ["magnitude", "M 5 to 6", 1, 2],
        ["magnitude", "M 6 and above", 2, 4],
        ["distance", "Rrup below 20 km", 1, 1],
        ["distance", "Rrup 20 to 50 km", 2, 2.5],
        ["distance", "Rrup 200 km and above", 1, 5],
        ["magnitude and distance", "M 5.5 and above, within 50 km", 2, 2.5],
    ]


def test_four_events_get_no_interval_however_many_their_records():
    event = np.repeat(np.arange(9), 30)
    by_class = score(errors(event / 10, event, mag=np.where(event < 5, 4.5, 5.5)), 0).by_class
    five, four = by_class.iloc[0], by_class.iloc[1]
    assert five.filter(regex="_low|_high").notna().all() and five.note == ""
    assert four.filter(regex="_low|_high").isna().all() and "fewer than 5 sequences" in four.note
    assert cautions(by_class) == [
        "A score of fewer than 5 sequences has no interval.",
        "No record of M 6 and above was scored.",
    ]


@pytest.fixture
def clustered():
    """200 events of 20 records each, with tau 0.4 and phi 0.5."""
    random, event = np.random.default_rng(0), np.repeat(np.arange(200), 20)
    return errors(random.normal(0, 0.4, 200)[event] + random.normal(0, 0.5, len(event)), event)


def test_the_interval_of_the_bias_is_that_of_a_mean_of_events(clustered):
    # Resampling records would give a third of this width.
    standard_error = clustered.groupby("event_id").error.mean().std(ddof=0) / np.sqrt(200)
    (row,) = score(clustered, 0).scores.itertuples()
    assert row.bias_high - row.bias_low == pytest.approx(2 * Z * standard_error, rel=WIDTH)


def test_the_interval_is_that_of_sequences_however_many_their_events(clustered):
    split = clustered.assign(event_id=np.arange(len(clustered)) // 2)
    whole, parts = (score(rows, 0).scores.iloc[0] for rows in (clustered, split))
    assert (parts.events, parts.sequences) == (2000, 200)
    assert (parts.bias_low, parts.bias_high) == (whole.bias_low, whole.bias_high)


def test_the_class_of_hazard_holds_both_its_edges():
    where = {"mag": [5.49, 5.5, 7.0, 7.0], "rrup": [10.0, 10.0, 50.0, 50.1]}
    found = score(errors([1.0, 2.0, 4.0, 8.0], list("abcd"), **where), 0).by_class
    assert found.set_index("subset").bias["M 5.5 and above, within 50 km"] == 3


def test_differences_are_paired(clustered):
    halved = clustered.assign(model="halved", error=clustered.error / 2)
    shifted = clustered.assign(model="shifted", error=clustered.error + 0.1).iloc[::-1]
    found = score(pd.concat([clustered, halved, shifted]), 0).differences.query("by == 'all'")
    found = found.set_index(["model", "reference"])
    assert len(found) == 3
    # These hold in every resample, if the models share it.
    assert list(found.loc["halved", "ergodic"].filter(like="percent")) == pytest.approx([-50] * 3)
    assert list(found.loc["shifted", "ergodic"].filter(like="bias")) == pytest.approx([0.1] * 3)


def test_intervals_depend_on_the_seed_and_not_on_other_imts(clustered):
    both = pd.concat([clustered.assign(imt="SA(1)"), clustered])
    alone, beside, reseeded = (
        score(*given).scores.rmse_low.iloc[-1] for given in ((clustered, 1), (both, 1), (both, 2))
    )
    assert alone == beside != reseeded
