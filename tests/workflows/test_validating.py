"""`validate`: its folder, its split by magnitude, and presets on the same folds."""

import re

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, Reading, Specification, read_validation
from oq_nonergodic.cli import main
from tests import synthetic

ROWS = synthetic.with_residuals(synthetic.network(0), 1)
FEW_TERMS = Specification(without=["cells", "site", "source"])
#: Events of M 4, 5, 6 and 7 in turn.
STEPPED = ROWS.assign(mag=4.0 + pd.factorize(ROWS.event_id)[0] % 4)


def validate(flatfile, folder):
    oq_nonergodic.validate(flatfile, "none", folder, FEW_TERMS, folds=2, with_page=False)


@pytest.fixture
def scores(tmp_path):
    def scores(rows, specification=FEW_TERMS, folder=None, **options):
        flatfile = synthetic.save(rows, tmp_path / "rows.csv")
        request = flatfile, "none", folder, specification
        return oq_nonergodic.validate(*request, with_page=False, **options).set_index("model")

    return scores


@pytest.mark.slow
@pytest.mark.parametrize("has_manifest", [True, False])
def test_an_earlier_page_and_plots_are_removed(tmp_path, has_manifest):
    (tmp_path / "mine.png").write_text("mine")
    of_pga = ROWS.rename(columns={"residual_EAS(5)": "residual_PGA"})
    flatfile = synthetic.save(of_pga, tmp_path / "rows.csv")
    oq_nonergodic.validate(flatfile, "none", tmp_path, FEW_TERMS, folds=2)
    if not has_manifest:
        (tmp_path / ".validation.sha256").unlink()
    validate(synthetic.save(ROWS, flatfile), tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {
        *("rows.csv", "mine.png", ".validation.sha256"),
        *("scores.csv", "errors.csv", "residuals_EAS_5.png", "oq-nonergodic.log"),
        *("scores_by_class.csv", "differences.csv", "scores_by_class_EAS_5.png"),
    }
    assert "fold 2 of 2" in (tmp_path / "oq-nonergodic.log").read_text()


@pytest.mark.parametrize("name", ["oq-nonergodic.log", "residuals_EAS_5.png", "differences.csv"])
def test_an_input_is_never_replaced(tmp_path, name):
    flatfile = synthetic.save(ROWS, tmp_path / name)
    before = flatfile.read_bytes()
    with pytest.raises(InputError, match="also an input|is not a log"):
        validate(flatfile, tmp_path)
    assert flatfile.read_bytes() == before


def test_the_folder_gives_back_what_was_returned(scores, tmp_path):
    returned = scores(ROWS, folder=tmp_path, folds=2).reset_index()
    found = read_validation(tmp_path)
    pd.testing.assert_frame_equal(found.scores, returned, check_like=True, rtol=1e-8)
    assert list(found.scores)[:8] == [
        *("imt", "model", "rmse", "rmse_log10", "log_score"),
        *("coverage_50", "coverage_90", "coverage_95"),
    ]
    large = found.by_class.query("subset == 'M 6 and above' and model == 'ergodic'")
    assert large.bias.item() == pytest.approx(ROWS["residual_EAS(5)"][ROWS.mag >= 6].mean())


@pytest.mark.parametrize("text", [None, "", "imt,model,rmse\nPGA,full,0.5\n"])
def test_another_folder_is_not_read_as_a_validation(tmp_path, text):
    if text is not None:
        (tmp_path / "scores.csv").write_text(text)
    with pytest.raises(InputError, match="scores.csv .* run `validate` again"):
        read_validation(tmp_path)


@pytest.mark.parametrize(
    ("limits", "training", "test"),
    [
        ({"train_up_to": 5}, [4, 5], [6, 7]),
        ({"test_from": 5}, [4], [5, 6, 7]),
        ({"train_up_to": 5, "test_from": 7}, [4, 5], [7]),
    ],
)
def test_each_side_of_a_split_by_magnitude(scores, limits, training, test):
    known, unseen = (STEPPED["residual_EAS(5)"][STEPPED.mag.isin(m)] for m in (training, test))
    variance = (known**2).mean()
    log_score = -(np.log(2 * np.pi * variance) + (unseen**2).mean() / variance) / 2
    found = scores(STEPPED, **limits)
    assert set(found.records) == {len(unseen)}
    assert found.log_score["ergodic"] == pytest.approx(log_score)


def test_the_large_earthquakes_never_reach_the_fit(scores):
    raised = STEPPED.assign(**{"residual_EAS(5)": ROWS["residual_EAS(5)"] + (STEPPED.mag > 5) / 2})
    before, after = (scores(rows, train_up_to=5).bias for rows in (STEPPED, raised))
    assert list(after - before) == pytest.approx([0.5] * 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train_up_to": 3}, "0 records of 0 events to train on.*Raise `train_up_to`.*M 4 to 7"),
        ({"train_up_to": 7}, "0 events to test on, at M above 7.*Lower `train_up_to`"),
        ({"train_up_to": 5, "test_from": 8}, "to test on, at M 8 and above.*Lower `test_from`"),
        ({"train_up_to": 6, "test_from": 6}, "both sides"),
        ({"test_from": np.nan}, "take a magnitude"),
        ({"test_from": 6, "by": "station"}, "Drop `by`"),
        ({"compare": "sang"}, "unknown preset 'sang'"),
        ({"compare": "kotha"}, 'compare="kotha": .*source_regions=.*preset alone'),
    ],
)
def test_mistakes_are_refused(scores, options, message):
    with pytest.raises(InputError, match=message):
        scores(STEPPED, **options)


def test_an_imt_with_one_large_event_is_left_out_unless_asked_for(scores, caplog):
    has_value = (STEPPED.mag < 6) | (STEPPED.event_id == "event2")
    rows = STEPPED.assign(**{"residual_EAS(1)": ROWS["residual_EAS(5)"].where(has_value)})
    assert set(scores(rows, test_from=6).imt) == {"EAS(5)"}
    assert "to train or to test on: EAS(1)" in caplog.text
    with pytest.raises(InputError, match=r"EAS\(1\) has \d+ records of 1 event to test on"):
        scores(rows, test_from=6, reading=Reading(imts=["EAS(1)", "EAS(5)"]))


@pytest.mark.slow
def test_a_compared_preset_scores_as_alone_on_the_rows_that_all_can_use(scores, tmp_path):
    lacking = ROWS.event_id == "event3"
    rows = ROWS.assign(rake=ROWS.rake.mask(lacking))
    together = scores(rows, folder=tmp_path, folds=2, compare="landwehr")
    assert list(together.index) == ["ergodic", "station terms", "full", "landwehr"]
    assert set(together.records) == {(~lacking).sum()}
    for name, specification in {"full": FEW_TERMS, "landwehr": Specification("landwehr")}.items():
        alone = scores(ROWS[~lacking], specification, folds=2)
        assert together.log_score[name] == pytest.approx(alone.log_score["full"])
    dropped = pd.read_csv(tmp_path / "dropped.csv")
    assert list(dropped.line) == list(ROWS.index[lacking] + 2)
    assert set(dropped.reason) == {"no rake"}


def test_polygons_go_to_the_presets_that_use_them(scores, tmp_path):
    regions = synthetic.quadrants(tmp_path / "regions.json")
    polygons = {"source_regions": regions, "site_regions": regions}
    sung, kotha = Specification(two_step=True, **polygons), Specification("kotha", **polygons)
    first = scores(STEPPED, sung, compare=["kotha"], test_from=6).rmse
    second = scores(STEPPED, kotha, compare=["sung"], test_from=6).rmse
    assert first["kotha"] == pytest.approx(second["full"])
    assert first["full"] != pytest.approx(second["sung"])  # --two-step is not passed on
    with pytest.raises(InputError, match="No term uses Specification.source_regions"):
        scores(STEPPED, sung, compare=["landwehr"])


def test_what_the_commands_print(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    synthetic.save(STEPPED, "rows.csv")
    given = "rows.csv --backbone none --without cells site source --no-page"
    assert main(f"validate {given} --train-up-to 4 --test-from 6 --compare sung".split()) == 0
    printed = " ".join(capsys.readouterr().out.split())
    large = STEPPED["residual_EAS(5)"][STEPPED.mag >= 6]
    assert re.search(
        rf"M 6 and above {len(large)} 12 \d+ {np.sqrt((large**2).mean()):.3f}", printed
    )
    assert "M 5.5 and above, within 50 km" in printed
    assert "from full to each compared preset (%): imt class sung" in printed
    assert main(f"fit {given} -o model.hdf5".split()) == 0
    last_line = capsys.readouterr().out.splitlines()[-1]
    assert (STEPPED.mag == 7).sum() >= 50  # of six events
    assert last_line.startswith("The data support the model up to M 7.0. ")
