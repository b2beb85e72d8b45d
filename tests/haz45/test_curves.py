"""HAZ45's hazard curves, and the engine's against them."""

import shutil

import numpy as np
import pandas as pd
import pytest

from oq_nonergodic import (
    InputError,
    read_haz45_curves,
)
from oq_nonergodic.cli import main
from oq_nonergodic.haz45.misfit import _matching_site
from oq_nonergodic.resources import DEMO_JOBS
from tests.helpers import run_stock

CASES = DEMO_JOBS / "verification"


def test_out1_out3_and_out6_agree():
    folder = CASES / "points_gr" / "haz45"
    one, six = (
        read_haz45_curves([folder / "nonerg.out3", folder / f"nonerg.{kind}"])
        for kind in ("out1", "out6")
    )
    assert (one.site, one.period, one.levels[1], one.branches.shape) == (
        (-122.2, 38.04),
        0.25,
        0.0079,
        (4, 15),
    )
    np.testing.assert_allclose(one.branches, six.branches, rtol=5e-4)  # out6 has four digits
    np.testing.assert_allclose(one.branches.mean(axis=0), one.mean, rtol=5e-4)
    with pytest.raises(InputError, match="no title line"):
        read_haz45_curves([folder / "source.txt"])


def test_haz45s_site_must_be_one_site_of_the_calculation():
    sites = pd.DataFrame({"site": ["a", "b", "c"], "lon": [5, 5, 5.01], "lat": 44})
    assert _matching_site(sites, 5.01, 44) == 2
    with pytest.raises(InputError, match="several sites at HAZ45's .5, 44.: a, b"):
        _matching_site(sites, 5, 44)


@pytest.mark.slow
def test_the_reference_cases_pass(tmp_path, capsys):
    assert main(["verify", "-o", str(tmp_path)]) == 0
    rows = pd.read_csv(tmp_path / "misfits.csv").query("haz45 >= 1e-5")
    worst = (rows.engine / rows.haz45 - 1).abs().groupby(rows.case).max()
    assert len(worst) == 4 and worst.pop("fault_floating_gr") < 0.015 and worst.max() < 0.005
    assert (
        "0 of 23 curves" in capsys.readouterr().out
        and (tmp_path / "misfits.png").stat().st_size > 10_000
    )


def test_a_users_plain_run_is_compared_and_fails_past_the_tolerance(tmp_path, capsys):
    folder = shutil.copytree(CASES / "points_gr", tmp_path / "case")
    ergodic, branches = (str(run_stock(folder / f"job_{name}.ini")) for name in ("erg", "nonerg"))

    def verify(calculation, *names, tolerance="0.5"):
        paths = [str(folder / "haz45" / name) for name in names]
        return main(
            [
                "verify",
                calculation,
                "--haz45",
                *paths,
                "--tolerance",
                tolerance,
                "-o",
                str(tmp_path),
            ]
        )

    assert verify(ergodic, "erg.out3") == verify(branches, "nonerg.out3", "nonerg.out6") == 0
    assert (
        verify(branches, "mixture.out3", "mixture.out1")
        == verify(branches, "nonerg.out3", tolerance="0.001")
        == 1
    )
    assert verify(ergodic, "nonerg.out3", "nonerg.out1") == verify(branches, "nonerg.out6") == 2
    assert "HAZ45 has 4 branches" in capsys.readouterr().err
