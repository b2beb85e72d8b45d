"""`validate` by sequence, forward in time, and of an existing model."""

import datetime as dt
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, Specification, read_validation
from oq_nonergodic.cli import main
from oq_nonergodic.fitted.cross_validation.folds import balance_folds
from tests import synthetic

FEW_TERMS = Specification(without=["cells", "site", "source"])
VALUE = "residual_EAS(5)"


def catalogue():
    """Eight main shocks, on 1 June of every third year from 1990, each with two aftershocks.

    Those come 10 and 20 days later, 15 km to the north and to the south. All sequences are in one
    area, and only their dates tell them apart.
    """
    rows = synthetic.network(0, events=24, share=0.6)
    sequence, turn = divmod(rows.event_id.str[5:].astype(int), 3)
    start = pd.to_datetime((1990 + 3 * sequence).astype(str) + "-06-01T12:00")
    rows = rows.assign(
        main=[f"event{3 * number}" for number in sequence],
        date=start + pd.to_timedelta(10 * turn, "D"),
        mag=np.where(turn, 4.0, 6.0),
        event_lon=4.5 + 0.15 * sequence,
        event_lat=44 + 0.135 * np.array([0, 1, -1])[turn],
    )
    rjb = synthetic.haversine(rows.event_lon, rows.event_lat, rows.station_lon, rows.station_lat)
    rows = rows.assign(rjb=rjb, rrup=np.hypot(rjb, rows.event_depth))
    return synthetic.with_residuals(rows, 1).rename(index=lambda row: row + 2)  # by line


ROWS = catalogue()
EARLY = ROWS.date < "2002-06-05"  # the fifth main shock, but not its aftershocks


@pytest.fixture
def errors(tmp_path, monkeypatch):
    """Validate some rows into the working folder, and return errors.csv of one model by line."""
    monkeypatch.setattr("oq_nonergodic.workflows.models.validating._write_plots", lambda *_: None)
    monkeypatch.chdir(tmp_path)

    def errors(rows, of="full", **options):
        fitting = (None, ".") if "model" in options else ("none", ".", FEW_TERMS)
        flatfile = synthetic.save(rows, tmp_path / "rows.csv")
        oq_nonergodic.validate(flatfile, *fitting, with_page=False, **options)
        return pd.read_csv("errors.csv", index_col="line").query("model == @of").sort_index()

    return errors


def test_a_sequence_stays_in_one_fold(errors, caplog):
    found = errors(ROWS, by="sequence", folds=2)
    assert list(found.sequence_id) == list(ROWS.main) and not found.sequence_in_fit.any()
    assert (found.groupby("sequence_id").fold.nunique() == 1).all()
    assert set(read_validation(".").scores.sequences) == {8}
    assert "24 events form 8 sequences, by time and place" in Path("oq-nonergodic.log").read_text()
    assert "share a sequence" not in caplog.text


def test_without_dates_sequences_go_by_place(errors):
    # An M 6 reaches 0.6 x 53 km: two main shocks farther east, at 12 km each, with their shocks.
    found = errors(ROWS.drop(columns="date"), by="sequence", folds=2)
    assert found.sequence_id.nunique() == 3
    log = Path("oq-nonergodic.log").read_text()
    assert "by place alone" in log and "flatters the scores" in log


def test_folds_by_event_count_the_records_that_leak(errors, caplog):
    found = errors(ROWS, folds=2)
    is_divided = found.fold.groupby(ROWS.main).transform("nunique") > 1
    assert list(found.sequence_in_fit) == list(is_divided)
    assert f"{is_divided.sum()} of the {len(ROWS)} scored records share a sequence" in caplog.text


@pytest.mark.parametrize("seed", range(10))
def test_folds_of_sequences_are_balanced_and_random(seed):
    random = np.random.default_rng(seed)
    sizes = np.r_[400, 380, 350, random.integers(1, 40, 80)]
    sequences = pd.Series(np.repeat(np.arange(len(sizes)), sizes))
    first, second = (balance_folds(sequences, 4, random) for _ in range(2))
    assert (pd.Series(first).groupby(sequences).nunique() == 1).all()
    assert np.ptp(np.bincount(first)) < 40  # a fold's last sequence came when it was the emptiest
    assert len(set(zip(first, second, strict=True))) > 4


def test_later_events_are_scored_and_never_reach_the_fit(errors, caplog):
    found = errors(ROWS, after="2002-06-05")
    assert list(found.index) == list(ROWS.index[~EARLY])
    is_aftershock = ROWS.main[~EARLY] == "event12"
    assert list(found.sequence_in_fit) == list(is_aftershock)
    assert f"{is_aftershock.sum()} of the {len(found)} scored records" in caplog.text
    new = read_validation(".").by_class.query("subset == 'New sequences' and model == 'ergodic'")
    assert new.bias.item() == pytest.approx(ROWS[VALUE][ROWS.date > "2003"].mean())
    raised = errors(ROWS.assign(**{VALUE: ROWS[VALUE] + ~EARLY / 2}), after=dt.date(2002, 6, 5))
    np.testing.assert_allclose(raised.error - found.error, 0.5, atol=1e-6)


@pytest.mark.parametrize(
    ("after", "last_fitted", "first_scored"), [("2002", 1999, 2002), ("2002-03-01", 1999, 2005)]
)
def test_a_year_alone_serves_where_it_is_on_one_side(errors, after, last_fitted, first_scored):
    year = ROWS.date.dt.year
    found = errors(ROWS.drop(columns="date").assign(YEAR=year), "ergodic", after=after)
    assert list(found.index) == list(ROWS.index[year >= first_scored])
    assert found.sd.iloc[0] == pytest.approx(
        np.sqrt((ROWS[VALUE][year <= last_fitted] ** 2).mean())
    )


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (ROWS, {"after": "01/07/2013"}, "year first"),
        (ROWS, {"after": "2013-02-30"}, "year first"),
        (ROWS, {"after": "2020"}, "to test on, from 2020-01-01 on.*1990-06-01 to 2011-06-21"),
        (ROWS, {"after": "1980"}, "to train on, before 1980-01-01.*a later date"),
        (ROWS.drop(columns="date"), {"after": "2000"}, "needs the earthquakes' dates"),
        (ROWS, {"by": "sequence", "folds": 9}, "choose 2 to 8"),
        (ROWS[ROWS.main == "event0"], {"by": "sequence"}, "of one sequence"),
        (ROWS, {"model": "france", "compare": "sung"}, "Drop `compare`"),
    ],
)
def test_mistakes_are_refused(errors, rows, options, message):
    with pytest.raises(InputError, match=message):
        errors(rows, **options)


def fit_early(folder, specification=FEW_TERMS):
    flatfile = synthetic.save(ROWS[EARLY], folder / "early.csv")
    oq_nonergodic.fit(flatfile, "none", folder / "model.hdf5", specification, with_page=False)
    return folder / "model.hdf5"


@pytest.mark.slow
def test_a_model_of_the_earlier_events_scores_as_the_split_by_date(errors, tmp_path):
    model, expected = fit_early(tmp_path), errors(ROWS, after="2002-06-05")
    found = errors(ROWS, model=model)
    pd.testing.assert_frame_equal(found[["error", "sd"]], expected[["error", "sd"]], rtol=1e-6)
    assert list(pd.read_csv("dropped.csv").line) == list(ROWS.index[EARLY])
    assert list(read_validation(".").scores.model) == ["ergodic", "full"]
    with pytest.raises(InputError, match="already holds every earthquake"):
        errors(ROWS[EARLY], model=model)
    with pytest.raises(InputError, match="its own backbone, none"):
        oq_nonergodic.validate("rows.csv", "BooreEtAl2014", model=model)


def test_a_held_earthquake_under_another_name_is_not_scored(errors, tmp_path, caplog):
    found = errors(ROWS.assign(event_id="other " + ROWS.event_id), model=fit_early(tmp_path))
    assert list(found.index) == list(ROWS.index[~EARLY])
    assert "other event0 as event0" in caplog.text and "counts twice" not in caplog.text


@pytest.mark.slow
def test_a_model_with_dates_knows_its_earthquakes_and_their_aftershocks(errors, tmp_path):
    model = fit_early(tmp_path, Specification("paths"))
    # Another catalogue's magnitudes are too far off for a match by place and size.
    rows = ROWS.assign(event_id="other " + ROWS.event_id, mag=ROWS.mag + 0.6 * EARLY)
    found = errors(rows, model=model)
    assert list(found.index) == list(ROWS.index[~EARLY])
    assert list(found.sequence_in_fit) == list(ROWS.main[~EARLY] == "event12")
    repeats = ROWS[EARLY].assign(event_id=rows.event_id, date=ROWS.date + pd.Timedelta(days=11_000))
    assert len(errors(repeats, model=model)) == EARLY.sum()


@pytest.mark.slow
def test_the_command_scores_a_model_and_writes_its_page(tmp_path, capsys):
    flatfile, model = synthetic.save(ROWS, tmp_path / "rows.csv"), fit_early(tmp_path)
    assert main(["validate", str(flatfile), "--model", str(model), "-o", str(tmp_path / "v")]) == 0
    page = (tmp_path / "v" / "validation.html").read_text()
    assert "M 5.5 and above, within 50 km" in capsys.readouterr().out
    assert "resemble hazard" in page and "already holds the earthquake" in page
    assert "one fit of the full model" not in page
