"""Residuals worked out anew equal those of reading the flatfile against the other backbone."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pygmm
import pytest

from oq_nonergodic import InputError
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.engine.gsim import definitions
from oq_nonergodic.records.flatfile import FlatfileReader
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.residuals import recordings
from oq_nonergodic.residuals.other_backbones import BackboneResiduals
from tests.records.reading import CLEAN, read_file

BOORE, AKKAR = "BooreEtAl2014", "AkkarEtAlRjb2014"
SCALED = f"[ModifiableGMPE]\ngmpe.{AKKAR} = {{}}\nset_scale_median_scalar.scaling_factor = 1.2"
UNSCREENED = {"keep_outliers": True, "allow_offset": True}
#: The same medians are added in another order.
ROUNDING = 1e-12
ROWS = CLEAN.assign(**{"SA(1)": CLEAN.PGA.where(CLEAN.index % 5 > 0)})


def kept(paths, fitted=BOORE, **options):
    """Return what a model keeps: numbers without their lines, and a provenance from JSON."""
    readers = [FlatfileReader(path, Reading(**options)) for path in paths]
    parts = [recordings.residuals(one, fitted, (), every_quantity=True) for one in readers]
    records = pd.concat([part.records for part in parts], ignore_index=True)
    residuals = pd.concat([part.values for part in parts])
    provenance = json.loads(json.dumps({"flatfiles": [part.provenance for part in parts]}))
    return records.drop(columns="siteclass", errors="ignore"), residuals, fitted, provenance


def residuals_against(backbone, *model):
    return BackboneResiduals(*model).against(backbone)


def written(rows, folder, name="rows.csv"):
    rows.to_csv(folder / name, index=False)
    return folder / name


def assert_as_direct(path, fitted, backbone, direct=None, **options):
    model = kept([path], fitted, **options)
    found = residuals_against(backbone, *model)
    pd.testing.assert_frame_equal(found.isna(), model[1].isna())
    expected = read_file(path, backbone, defaults=direct or {}, **UNSCREENED, **options).values
    expected = expected.reindex(found.index).where(found.notna()).dropna(how="all")
    assert len(expected) > 0.5 * len(found)
    np.testing.assert_allclose(found.loc[expected.index], expected, rtol=0, atol=ROUNDING)


def engine_table(name):
    backbones.instantiate(BOORE)
    folder = Path(sys.modules["openquake.hazardlib.gsim"].__file__).parent
    return f'[GMPETable]\ngmpe_table = "{folder}/can15/nbcc2015_tables/{name}.hdf5"'


@pytest.mark.parametrize(
    ("backbone", "direct"),
    [
        ("Bradley2013", None),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("AbrahamsonEtAl2014", None),
                ("CampbellBozorgnia2014", {"z2pt5": -999}),
                ("ChiouYoungs2014", None),
                ("Stafford2022", None),
                ("Atkinson2022Crust", None),
                ("McVerry2006Asc", None),
                ("KothaEtAl2020ESHM20", {"region": 0}),
                (AKKAR, None),
                (SCALED, None),
            ]
        ),
    ],
)
def test_new_zealand(data, backbone, direct):
    path = data / "new_zealand" / "psa_rotd50.csv"
    options = {"where": "TectClass=Crustal", "imts": ["PGA", "SA(1)", "SA(3)"]}
    assert_as_direct(path, BOORE, backbone, direct, **options)


@pytest.mark.parametrize(
    ("name", "fitted", "backbone", "direct"),
    [
        ("nga_west2_a.csv", AKKAR, "CampbellBozorgnia2014", {"z2pt5": -999}),
        ("egsim.csv", BOORE, "BindiEtAl2014Rhyp", None),
        ("esm_2018.csv", BOORE, "KothaEtAl2020ESHM20", {"region": 0}),
    ],
)
def test_other_publishers(data, name, fitted, backbone, direct):
    assert_as_direct(data / "flatfiles" / name, fitted, backbone, direct, imts=["PGA", "SA(1)"])


@pytest.mark.parametrize("component", [None, "RotD50", "larger", "RotD100"])
@pytest.mark.parametrize(
    ("fitted", "backbone"), [(BOORE, AKKAR), (AKKAR, "McVerry2006Asc"), (AKKAR, "table")]
)
def test_components(tmp_path, fitted, backbone, component):
    """A table declares no component, so the motions return to the file's own."""
    backbone = engine_table("WcrustFRjb_med_clC") if backbone == "table" else backbone
    path = written(ROWS[ROWS.mag > 4.5], tmp_path)
    assert_as_direct(path, fitted, backbone, component=component)


def test_a_component_that_cannot_be_converted_is_warned_of(tmp_path, caplog):
    model = kept([written(ROWS, tmp_path)], component="RotD100")
    residuals_against(AKKAR, *model)
    assert f"records are RotD100 and {AKKAR} predicts geometric-mean" in caplog.text


def test_each_flatfile_has_its_own_component(tmp_path):
    paths = [written(ROWS[:40].assign(component="RotD50"), tmp_path, "first.csv")]
    paths.append(written(ROWS[40:], tmp_path, "second.csv"))
    records, residuals, *rest = kept(paths)
    expected = pd.concat(read_file(path, AKKAR).values for path in paths)
    found = residuals_against(AKKAR, records, residuals, *rest)
    np.testing.assert_allclose(found, expected, rtol=0, atol=ROUNDING)
    with pytest.raises(InputError, match="differ in component"):
        residuals_against(AKKAR, records[1:], residuals[1:], *rest)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_estimates_give_pygmms_median_and_one_warning(tmp_path, caplog):
    of_model = BackboneResiduals(*kept([written(ROWS, tmp_path)]))
    caplog.clear()
    found = [of_model.against("ChiouYoungs2014") for _ in range(2)][-1]
    (warning,) = caplog.messages
    assert all(f"{name} in {len(ROWS)}" in warning for name in ("dip", "rx", "z1pt0", "ztor"))
    row = ROWS.iloc[1]  # strike-slip at M 6.4, so its width of 9.3 km ends 0.73 km down
    scenario = pygmm.Scenario(
        **{"mag": row.mag, "dist_rup": row.rrup, "dist_jb": row.rjb, "dist_x": -row.rjb},
        **{"v_s30": row.vs30, "dip": 90, "mechanism": "SS", "depth_tor": 0.7262},
    )
    median = pygmm.ChiouYoungs2014(scenario).interp_spec_accels([1.0])[0]
    # The two programs print the coefficients to different numbers of digits.
    assert found["SA(1)"].iloc[1] == pytest.approx(np.log(row["SA(1)"] / median), abs=2e-3)


@pytest.mark.parametrize(
    ("backbone", "depth"),
    [
        ("AbrahamsonEtAl2014", "z1pt0"),
        ("Bradley2013", "z1pt0"),
        ("ChiouYoungs2014", "z1pt0"),
        ("CampbellBozorgnia2014", "z2pt5"),
    ],
)
def test_gsims_that_know_the_mark(backbone, depth):
    assert definitions.knows_mark(backbones.instantiate(backbone), depth, -999, ["PGA", "SA(3)"])


@pytest.mark.parametrize(
    "term", [lambda z: 1e-4 * z, lambda z: z.clip(0) / 1e3, np.log], ids=["linear", "clipped", "ln"]
)
def test_a_gsim_that_takes_the_mark_for_a_depth_gets_a_depth(tmp_path, monkeypatch, term):
    def compute(self, ctx, imts, mean, *sigmas):
        mean[:] = term(ctx.z1pt0)

    monkeypatch.setattr(type(backbones.instantiate("ChiouYoungs2014")), "compute", compute)
    model = kept([written(CLEAN, tmp_path)], defaults={"z1pt0": -999})
    # pygmm has 570.94 m/s where the paper rounds to 571, which moves ln depth by up to 7.5e-4.
    depth = 1e3 * pygmm.ChiouYoungs2014.calc_depth_1_0(CLEAN.vs30.to_numpy(), "california")
    found = residuals_against("ChiouYoungs2014", *model)
    np.testing.assert_allclose(found.PGA, np.log(CLEAN.PGA) - term(depth), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    ("backbone", "reason"),
    [
        ("BozorgniaCampbell2016", "predicts vertical motions, and the records are horizontal"),
        ("ZhaoEtAl2006SInter", "is for interface events, and the records are crustal"),
        ("McVerry2006AscSC", "reads siteclass, which a model does not keep"),
        ("KothaEtAl2020Slope", r"lack: slope \(\d+\). Fit again from a flatfile that has it"),
        ("BaylessAbrahamson2018", "does not predict PGA, SA"),
    ],
)
def test_refusals(tmp_path, backbone, reason):
    with pytest.raises(InputError, match=f"against {backbone}: .*{reason}.*--same-terms"):
        residuals_against(backbone, *kept([written(ROWS, tmp_path)]))


def test_a_median_that_is_not_finite_is_refused(tmp_path, monkeypatch):
    def compute(self, ctx, imts, mean, *sigmas):
        mean[:] = np.log(ctx.rjb - 30)

    monkeypatch.setattr(type(backbones.instantiate(AKKAR)), "compute", compute)
    with pytest.raises(InputError, match=f"no finite median for {(ROWS.rjb <= 30).sum()} records"):
        residuals_against(AKKAR, *kept([written(ROWS, tmp_path)]))


def test_a_fitted_backbone_that_the_engine_lacks_is_refused(tmp_path):
    rows = CLEAN.drop(columns="PGA").assign(residual_PGA=np.sin(CLEAN.index) / 2)
    with pytest.raises(InputError, match="fitted backbone Ours2030.*amplitudes.*--same-terms"):
        residuals_against(AKKAR, *kept([written(rows, tmp_path)], "Ours2030"))


def test_the_fitted_backbone_is_evaluated_once(tmp_path, monkeypatch):
    of_model, evaluated = BackboneResiduals(*kept([written(ROWS, tmp_path)])), []
    ln_medians = backbones.ln_medians

    def counting(gsim, *arguments):
        evaluated.append(type(gsim).__name__)
        return ln_medians(gsim, *arguments)

    monkeypatch.setattr(backbones, "ln_medians", counting)
    whole = of_model.against(AKKAR)
    pd.testing.assert_frame_equal(of_model.against(AKKAR, ["SA(1)"]), whole[["SA(1)"]])
    assert evaluated.count(BOORE) == 1


def test_the_same_gsim_needs_no_engine():
    script = """
import sys, pandas as pd
from oq_nonergodic.residuals.other_backbones import BackboneResiduals
given = pd.DataFrame({"PGA": [0.5, None]})
of_model = BackboneResiduals(pd.DataFrame(index=[0, 1]), given, "Ours", {})
assert of_model.against("[Ours]").equals(given)
assert "openquake.hazardlib" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True)
