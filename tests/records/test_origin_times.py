"""Origin times, against the standard library's calendar."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic import InputError, Reading
from oq_nonergodic.records import dates
from oq_nonergodic.records.flatfile import FlatfileReader
from oq_nonergodic.residuals import recordings
from tests.records.reading import CLEAN, warned

EPOCH = dt.datetime(1970, 1, 1)
SECOND = 1 / 86_400
EVENT = pd.factorize(CLEAN["event_id"])[0]
TIMES = pd.Series([dt.datetime(2011, 2, 22, 5, 30) + dt.timedelta(37.3 * i) for i in EVENT])


def days(moment):
    return (moment - EPOCH) / dt.timedelta(1)


def read(folder, added, **options):
    CLEAN.assign(**added).to_csv(folder / "rows.csv", index=False)
    return FlatfileReader(folder / "rows.csv", Reading(**options)).read()


FORMS = [
    *("%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S UTC", "%Y/%m/%d %H:%M:%S", "%Y%m%d%H%M%S"),
    *("%Y%m%dT%H%M%S", "%Y%m%d_%H%M%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p"),
    *("%d.%m.%Y %H:%M:%S", "%d-%b-%Y %H:%M:%S", "%B %d, %Y %H:%M:%S", "%m/%d/%y %H:%M:%S"),
    lambda t: (t + dt.timedelta(hours=12.75)).isoformat() + "+12:45",
    lambda t: (t - dt.timedelta(hours=8)).isoformat() + "-0800",
    lambda t: str((t - dt.datetime(1899, 12, 30)) / dt.timedelta(1)),
    lambda t: str(int((t - EPOCH).total_seconds())),
    lambda t: str(int((t - EPOCH).total_seconds()) * 1000),
]


@pytest.mark.parametrize("form", FORMS)
def test_random_times_come_back_from_every_form(form):
    seconds = np.random.default_rng(1).integers(2e8, 1.7e9, 60)
    moments = [EPOCH + dt.timedelta(seconds=int(second)) for second in seconds]
    cells = pd.Series([form(t) if callable(form) else t.strftime(form) for t in moments])
    np.testing.assert_allclose(dates.read(cells), seconds * SECOND, rtol=0, atol=0.01 * SECOND)


@pytest.mark.parametrize("text", ["2013-07-02", "20130702", "20130702.0", "2 Jul 2013", "41457"])
def test_a_day_alone_starts_at_midnight(text):
    assert dates.read(pd.Series([text])).item() == days(dt.datetime(2013, 7, 2))


@pytest.mark.parametrize("text", ["2013", "2013-02-30", "12:30:05", "02072013", "9999-01-01", "7"])
def test_what_is_no_date_gives_none(text):
    assert dates.read(pd.Series([text])).isna().all()


@pytest.mark.parametrize(
    ("cells", "why"),
    [
        (["03/04/2011", "05/05/2012"], "may be 2011-03-04 or 2011-04-03"),
        (["13/04/2011", "04/13/2011", "03/04/2011"], "different orders"),
        (["13/04/11", "14/04/12"], "no other row settles it"),
        (["13/04/2011", "40606"], "both numbers and dates"),
    ],
)
def test_an_unclear_column_is_not_guessed(cells, why):
    with pytest.raises(dates.UnclearDates, match=why):
        dates.read(pd.Series(cells))


@pytest.mark.parametrize(
    "forms",
    [
        {"event_time": "%Y-%m-%dT%H:%M"},
        {"Origin Time (UTC)": "%Y-%m-%d %H:%M"},
        {"Date": "%d/%m/%Y", "Time": "%H:%M"},
        {"event_date": "%Y%m%d", "event_time": "%H:%M:%S"},
        {"YEAR": "%Y", "MODY": "%m%d", "HRMN": "%H%M"},
        {"Year": "%Y", "Month": "%b", "Day": "%d", "Hour": "%H", "Minute": "%M"},
    ],
)
def test_usual_headers_give_the_time(tmp_path, forms):
    found = read(tmp_path, {header: TIMES.dt.strftime(form) for header, form in forms.items()})
    np.testing.assert_allclose(found.records["event_time"], days(TIMES), rtol=0, atol=60 * SECOND)
    assert not warned(found, "date")


def test_a_named_column_is_read_selected_on_and_written_as_a_date(tmp_path):
    given = {"when": TIMES.dt.strftime("%d.%m.%Y"), "date": "2020-01-01"}
    found = read(tmp_path, given, columns={"event_time": "when"}, where="event_time>=2011-06")
    recordings.write_records(found, tmp_path / "records.csv")
    expected = TIMES[TIMES >= "2011-06-01"].dt.strftime("%Y-%m-%dT00:00:00")
    assert list(pd.read_csv(tmp_path / "records.csv")["event_time"]) == list(expected)


def test_bad_dates_keep_their_rows(tmp_path):
    text = TIMES.dt.strftime("%Y-%m-%d").mask(EVENT == 1, "soon")
    text[np.flatnonzero(EVENT == 2)[0]], text[np.flatnonzero(EVENT == 3)[0]] = "", "1999-01-01"
    found = read(tmp_path, {"date": text})
    assert list(found.records["event_time"].isna()) == list(np.isin(EVENT, [1, 3]))
    assert warned(found, "such as 'soon'") and warned(found, "differ in their date")


def test_ambiguous_dates_and_bare_years_give_no_times(tmp_path):
    found = read(tmp_path, {"date": "03/04/2011", "YEAR": 2011})
    assert "event_time" not in found.records and len(found.records) == len(CLEAN)
    assert warned(found, "may be 2011-03-04 or 2011-04-03") and (found.years == 2011).all()
    with pytest.raises(InputError, match="--set cannot give event_time"):
        read(tmp_path, {}, defaults={"event_time": 3})


def test_a_workbook_gives_its_dates(tmp_path):
    CLEAN.assign(date=TIMES).to_excel(tmp_path / "rows.xlsx", index=False)
    found = FlatfileReader(tmp_path / "rows.xlsx", Reading()).read()
    np.testing.assert_allclose(found.records["event_time"], days(TIMES), rtol=0, atol=SECOND)


@pytest.mark.parametrize(
    ("name", "first"),
    [
        ("flatfiles/esm_2018", "2014-01-20T14:40:48"),
        ("flatfiles/esm_web_service", "2011-07-02T21:30:44"),
        ("flatfiles/gem_global", "2022-03-12T12:27:47"),
        ("flatfiles/egsim", "2023-06-02T01:17:00"),
        ("flatfiles/gmprocess", "2019-10-15T05:33:42"),
        ("flatfiles/kaklamanos_baise", "2003-12-23T00:00:00"),
        ("flatfiles/nga_west2_a", "1935-10-31T18:38:00"),
        ("flatfiles/nga_west2_b", "1935-10-31T18:38:00"),
        ("flatfiles/smtk_template", "1935-10-31T18:38:00"),
        ("new_zealand/psa_rotd50", "1968-05-23T17:24:15"),
    ],
)
def test_every_publisher_dates_every_row(data, name, first):
    times = FlatfileReader(data / f"{name}.csv", Reading()).quantities.origin_times.found.value
    assert times.notna().all() and dates.as_text(times)[0] == first


@pytest.mark.parametrize("clock", [1011, 0.42, 36660])
@pytest.mark.parametrize("in_parts", [False, True])
def test_a_time_of_day_in_numbers_never_takes_the_place_of_the_date(tmp_path, clock, in_parts):
    parts = {"year": TIMES.dt.year, "month": TIMES.dt.month, "day": TIMES.dt.day}
    written = parts if in_parts else {"event_date": TIMES.dt.strftime("%Y-%m-%d")}
    found = read(tmp_path, written | {"event_time": clock}).records["event_time"]
    np.testing.assert_array_equal(found, np.floor(TIMES.map(days)))


@pytest.mark.parametrize("text", ["1001151011", "2009.177", "2009.0626", "51558", "1011", "0.42"])
def test_a_number_that_may_be_another_kind_of_date_is_not_guessed(text):
    with pytest.raises(dates.UnclearDates, match=text):
        dates.read(pd.Series([text]), counts_from_1970=True)


@pytest.mark.parametrize(
    ("cells", "why"),
    [
        (["1001151011", "1102220530", "-999"], "or YYMMDDhhmm"),
        (["100115101100", "110222053015"], "or YYMMDDhhmmss"),
        (["030115", "041231", "-999"], "or YYMMDD"),
        (["2009.177", "2010.031", "9999.9"], "a year and its month or day"),
        (["2011.5", "2090.5"], "2090-07-02, which lies in the future"),
        ([*map(str, range(40_040, 40_080)), "70000"], "in the future"),
    ],
)
def test_neither_placeholders_nor_other_rows_make_unclear_numbers_clear(cells, why):
    with pytest.raises(dates.UnclearDates, match=why):
        dates.read(pd.Series(cells))


@pytest.mark.parametrize(
    "other",
    [{"timestamp": "2023-05-01 10:00"}, {"origin_time": np.where(EVENT, 36660 + EVENT, "?!")}],
)
def test_two_sources_that_differ_are_warned_of(tmp_path, other):
    parts = {"year": TIMES.dt.year, "month": TIMES.dt.month, "day": TIMES.dt.day}
    found = read(tmp_path, parts | other)
    assert warned(found, "differ by over 1.5 days") and warned(found, "(year and month and day)")
    if "origin_time" in other:
        np.testing.assert_array_equal(found.records["event_time"], np.floor(days(TIMES)))


def test_the_log_says_what_numbers_were_taken_for(tmp_path, caplog):
    caplog.set_level("INFO")
    found = read(tmp_path, {"date": days(TIMES) + 25_569})
    recordings.report_origins(found)
    assert "date, as a spreadsheet's dates" in caplog.text and not warned(found, "date")
