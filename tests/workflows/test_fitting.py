"""What `fit` does with its options, and what it says."""

import pytest

import oq_nonergodic
from oq_nonergodic import InputError, Specification
from oq_nonergodic.inference import estimation
from tests import synthetic

IMT = "EAS(5)"


@pytest.fixture(scope="module")
def rows():
    return synthetic.with_residuals(synthetic.network(0), 1)


def test_fit_says_what_the_data_do_not_constrain_and_when_it_stops_early(
    rows, tmp_path, caplog, monkeypatch
):
    path = synthetic.save(rows.assign(vs30=1500), tmp_path / "rock.csv")
    oq_nonergodic.fit(path, "none")
    assert "do not constrain vs30_slope" in caplog.text
    assert "did not converge" not in caplog.text
    monkeypatch.setattr(estimation, "MAX_ITERATIONS", 1)
    assert not oq_nonergodic.fit(path, "none").fits[IMT].estimate.converged
    assert "did not converge" in caplog.text


def test_each_imt_is_fitted_to_its_own_records(rows, tmp_path):
    half = rows["residual_EAS(5)"].where(rows.index % 2 == 0)
    both = oq_nonergodic.fit(
        synthetic.save(rows.assign(**{"residual_EAS(1)": half}), tmp_path / "both.csv"), "none"
    )
    alone = oq_nonergodic.fit(
        synthetic.save(rows[rows.index % 2 == 0], tmp_path / "half.csv"), "none"
    )
    assert both.fits["EAS(5)"].data.count == len(rows)
    assert both.fits["EAS(1)"].values == pytest.approx(alone.fits["EAS(5)"].values, rel=1e-4)


def test_terms_can_be_left_out_and_the_cell_size_set(rows, tmp_path):
    path = synthetic.save(rows, tmp_path / "rows.csv")
    model = oq_nonergodic.fit(
        path, "none", specification=Specification(without=["vs30_slope", "site"], cell_size=1)
    )
    assert [term.name for term in model.structure.terms] == [
        "intercept",
        "anelastic",
        "source",
        "event",
        "station",
        "cells",
    ]
    assert model.network.size("cell") == 4
    with pytest.raises(InputError, match="no term sauce"):
        oq_nonergodic.fit(path, "none", specification=Specification(without=["sauce"]))
    with pytest.raises(InputError, match="limit is 10,000"):
        oq_nonergodic.fit(path, "none", specification=Specification(cell_size=0.01))
