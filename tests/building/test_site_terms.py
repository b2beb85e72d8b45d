"""The site-specific term: whose it is, and that it counts exactly once."""

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import InputError, TableOptions, build_tables, logic_tree
from oq_nonergodic.cli import main
from oq_nonergodic.tables.lookup import look_up
from tests import synthetic
from tests.helpers import SITE_1, branch, compute, context, write_job

#: Table 4 of the report, at 5 and 4.8 Hz.
PHI_S2S, PHI_S2S_AT_4_8 = 0.455, 0.505
OGMA = (5.535, 45.77394, 845.0)
BESIDE, SOFTER = (OGMA[0], OGMA[1] + 0.001, OGMA[2]), (*OGMA[:2], 750.0)


@pytest.mark.parametrize("sigma", ["0.55", "5:0.6,7:0.4", "5:0.3:0.5,7:0.2:0.4"])
def test_a_given_sigma_gains_what_the_branches_lose(france, tmp_path, sigma):
    found = []
    for aleatory in (False, True):
        options = TableOptions(
            2,
            max_distance=30,
            sigma=sigma,
            aleatory_site_term=aleatory,
            independent_frequencies=True,
        )
        build_tables(france, [SITE_1], ["EAS(4.8)"], tmp_path / "t.hdf5", options)
        found.append(
            [
                compute(branch(tmp_path / "t.hdf5", k), context(), "EAS(4.8)")
                for k in (0, "marginal")
            ]
        )
    (drawn, whole), (in_sigma, whole_too) = np.array(found)[..., 0]
    assert in_sigma[1] == pytest.approx(np.hypot(drawn[1], PHI_S2S_AT_4_8))
    assert whole_too[1] == pytest.approx(whole[1], abs=1e-6)
    assert in_sigma[1] == pytest.approx(np.hypot(*in_sigma[2:]))


def test_an_ergodic_backbones_own_sigma_holds_the_term_already(france, tmp_path, caplog):
    options = TableOptions(2, max_distance=30, sigma="backbone", aleatory_site_term=True)
    build_tables(france, [OGMA], ["EAS(5)"], tmp_path / "t.hdf5", options)
    rupture = context(OGMA, clon=5.6, clat=45.6)
    assert compute(branch(tmp_path / "t.hdf5", 0), rupture)[1] == pytest.approx(0.94)  # Table 1
    assert "single-station" in caplog.text and "recordings at OGMA say" in caplog.text


def test_a_given_sigma_of_response_spectra_gains_the_term_too(france):
    def variance(**choices):
        options = TableOptions(2, max_distance=10, magnitude_range=(5, 7), **choices)
        table = build_tables(
            france, [SITE_1], ["SA(0.2)"], options=options, backbone="AbrahamsonEtAl2014"
        )
        return np.sum(np.square(table.sigma.at(0, np.zeros(2, int), np.array([5.0, 7.0]))), axis=0)

    gained = variance(sigma=0.55, aleatory_site_term=True) - 0.55**2
    # An oscillator averages over frequency, so it keeps a little less than all of the term.
    assert ((np.sqrt(gained) > 0.85 * PHI_S2S) & (np.sqrt(gained) < 1.02 * PHI_S2S)).all()


def moments(france, site, **choices):
    table = build_tables(
        france, [site], ["EAS(5)"], options=TableOptions(2, max_distance=30, **choices)
    )
    return np.ravel(look_up(table, context(site, clon=5.6, clat=45.6), ["EAS(5)"]).moments(0))


@pytest.mark.parametrize("site", [BESIDE, SOFTER])
def test_a_nearby_station_is_named_with_its_term_and_can_be_taken(france, site, caplog):
    at_station = moments(france, OGMA)
    assert "OGMA" not in caplog.text
    alone = moments(france, site)
    (warning,) = [line for line in caplog.messages if "OGMA" in line]
    printed = float(warning.partition("site-specific term ")[2].partition(" ±")[0].split()[-1])
    assert printed == pytest.approx(at_station[0] - alone[0], abs=0.06) and printed > 0.5
    assert "--station" in warning and "71 records" in warning
    caplog.clear()
    # The Vs30 slope still multiplies the site's own Vs30.
    np.testing.assert_allclose(moments(france, site, stations=["ogma"]), at_station, atol=0.05)
    assert "OGMA" not in caplog.text


@pytest.mark.slow
def test_the_report_names_it_too(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    request = "tables --model france --imt EAS(5) --realizations 3 --spacing 0.4 -o t.hdf5"
    assert main([*request.split(), "--station", "OGMA"]) == 0
    assert (
        "(5.53500, 45.77394), Vs30 845 m/s, has the terms of the station OGMA"
        in capsys.readouterr().out
    )
    assert main([*request.split(), "--site", *map(str, BESIDE)]) == 0
    logic_tree("t.hdf5", "tree.xml")
    changes = {
        "sites": f"{BESIDE[0]} {BESIDE[1]}",
        "reference_vs30_value": 845,
        "maximum_distance": 250,
    }
    oq_nonergodic.run(write_job(tmp_path, ["point"], **changes), "out", quiet=True)
    assert "OGMA, 111 m from" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("site", "choices", "message"),
    [
        (OGMA, {"stations": ["OGMB1"]}, "no station 'OGMB1'.*OGM"),
        (SITE_1, {"stations": "OGMA"}, "234.. km from the nearest site"),
        (OGMA, {"stations": ["OGMA"], "aleatory_site_term": True}, "does not go with"),
        (OGMA, {"stations": ["OGMA"], "known_site_term": (0, 0)}, "does not go with"),
    ],
)
def test_a_wrong_station_is_refused(france, site, choices, message):
    with pytest.raises(InputError, match=message):
        moments(france, site, **choices)


def test_predict_names_a_station_beside_a_new_one(tmp_path, caplog):
    rows = pd.DataFrame(
        [{"event_id": "e", "event_lon": 5.6, "event_lat": 45.6, "event_depth": 9, "mag": 5}]
    )
    rows = rows.assign(
        station_id="mine", station_lon=BESIDE[0], station_lat=BESIDE[1], vs30=845, rrup=22
    )
    oq_nonergodic.predict("france", synthetic.save(rows, tmp_path / "rows.csv"), "EAS(5)")
    assert "mine near OGMA" in caplog.text
