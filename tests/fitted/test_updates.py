"""Bayesian updating."""

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic import (
    InputError,
    Specification,
    fit,
    predict,
    update,
)
from tests import synthetic


@pytest.mark.parametrize("preset", ["sung", "two-step", "landwehr", "kotha"])
@pytest.mark.slow
def test_half_and_update_equals_one_fit_in_either_order(preset, tmp_path):
    rows = synthetic.with_residuals(synthetic.network(2, 24, 30, 0.25), 3)
    rows["station_lon"] += np.random.default_rng(0).uniform(-0.003, 0.003, len(rows))
    rows["residual_EAS(1)"] = rows["residual_EAS(5)"][::2] / 2
    regions = synthetic.quadrants(tmp_path / "r.json", size=1.8) if preset == "kotha" else None
    choices = {"preset": preset.replace("two-step", "sung"), "two_step": preset == "two-step"}
    everything = synthetic.save(rows, tmp_path / "all.csv")
    whole = fit(
        everything,
        "none",
        tmp_path / "whole.hdf5",
        Specification(**choices, source_regions=regions, site_regions=regions),
        with_page=False,
    )
    first = rows.event_id < "event2"
    halves = [
        synthetic.save(rows[mask], tmp_path / f"half{i}.csv")
        for i, mask in enumerate((first, ~first))
    ]
    for start, rest in (halves, halves[::-1]):
        fit(
            start,
            "none",
            tmp_path / "half.hdf5",
            Specification(**choices, hyperparameters=tmp_path / "whole.hdf5"),
            with_page=False,
        )
        before = (tmp_path / "half.hdf5").read_bytes()
        changes = update(tmp_path / "half.hdf5", rest, tmp_path / "updated.hdf5")
        assert (tmp_path / "half.hdf5").read_bytes() == before
        assert (changes.sd_after <= changes.sd_before + 1e-9).all() and (
            changes.sd_after < changes.sd_before
        ).any()
        for imt in ("EAS(5)", "EAS(1)"):
            ours, expected = (
                predict(model, everything, imt)[["adjustment", "epistemic_sd"]]
                for model in (tmp_path / "updated.hdf5", whole)
            )
            np.testing.assert_allclose(ours, expected, rtol=0, atol=1e-6)


def test_update_refuses_what_would_corrupt_the_model(regional, tmp_path):
    folder = regional[2]
    rows = pd.read_csv(folder / "rows.csv").head(20)
    new = rows.assign(event_id="new " + rows.event_id)
    cases = {
        "already counted 1 of these events at PGA: event0": rows,
        r"no SA\(1\)": new.rename(columns={"residual_PGA": "residual_SA(1)"}),
        "rename the station": new.assign(station_id=np.roll(new.station_id, 1)),
    }
    for message, frame in cases.items():
        with pytest.raises(InputError, match=message):
            update(
                folder / "model.hdf5",
                synthetic.save(frame, tmp_path / "new.csv"),
                tmp_path / "new.hdf5",
            )
    with pytest.raises(InputError, match="also an input"):
        update(folder / "model.hdf5", tmp_path / "new.csv", folder / "model.hdf5")
    assert not (tmp_path / "new.hdf5").exists()


@pytest.mark.slow
def test_the_french_model_takes_data_at_a_frequency_that_had_none(tmp_path):
    rows = synthetic.network(0, 30, 1, share=1).assign(
        station_id="mine", **{"residual_EAS(1)": 0.8}
    )
    path = synthetic.save(rows, tmp_path / "rows.csv")
    update("france", path, tmp_path / "new.hdf5")
    before, after = (predict(model, path, "EAS(1)") for model in ("france", tmp_path / "new.hdf5"))
    assert after.adjustment.mean() == pytest.approx(0.8, abs=0.05)
    assert (after.epistemic_sd < 0.6 * before.epistemic_sd).all()
    # 5 Hz learns a little too: the terms' correlations with 1 Hz are under 0.5.
    old, new = (predict(model, path, "EAS(5)") for model in ("france", tmp_path / "new.hdf5"))
    moved = (new.adjustment - old.adjustment).mean() / (after.adjustment - before.adjustment).mean()
    assert 0 < moved < 0.5 and (new.epistemic_sd < old.epistemic_sd).all()
