"""A table of zeros gives its backbone's own numbers, whatever the backbone."""

import contextlib
import itertools
import re
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from openquake import qa_tests_data
from openquake.hazardlib import valid
from openquake.hazardlib.contexts import simple_cmaker
from openquake.hazardlib.gsim import get_available_gsims
from openquake.hazardlib.gsim.base import registry

import oq_nonergodic
from oq_nonergodic import InputError, read_hazard
from oq_nonergodic.engine.jobs.sites import job_sites
from tests.helpers import (
    branch,
    largest_difference,
    our_branch,
    run_stock,
    zero_table,
)

CASES = Path(qa_tests_data.__file__).parent / "classical"
SITE = (5.7664, 43.6748, 600.0)
#: Each GSIM is tried on the first of these IMTs, and magnitudes, that it takes.
IMTS = "PGA SA(1.0) PGV EAS(5.0) FAS(5.0) AvgSA(1.0) IA CAV PGD AvgSA MMI RSD595 RSD575 JMA LSD"
IMTS += " DRVT(5.0) SDi(1.0,3.0) FIV3(1.0) Sa_avg2(1.0)"
MAGNITUDES = (5.5, 6.8), (7.1, 7.6)
VALUES = {"lon": SITE[0], "lat": SITE[1], "vs30": SITE[2], "z1pt0": 50, "z2pt5": 0.6, "z1pt4": 80}
VALUES |= {"dip": 60, "rake": [90, 0, -90], "ztor": 3, "zbot": 14, "width": 12, "hypo_depth": 9}
VALUES |= {"hypo_lon": 6.0, "hypo_lat": 44.0, "clon": 5.9, "clat": 43.8, "f0": 5, "kappa0": 0.03}
VALUES |= dict.fromkeys(("rrup", "rhypo"), (12, 41, 150)) | {"slope": 0.05, "THV": 0.5, "PHV": 2}
VALUES |= dict.fromkeys(("rjb", "repi", "rx", "ry0"), (8, 40, 149)) | {"soiltype": 1, "xvf": 100}
VALUES |= {"siteclass": b"B", "ec8": b"B", "ec8_p18": b"B", "geology": b"CENOZOIC"}


def through_the_engine(gsim, imt, magnitudes=MAGNITUDES[0]):
    """Return a GSIM's mean, sigma, tau and phi for six ruptures, as a calculation gets them."""
    maker = simple_cmaker([gsim], [imt], mags=[f"{mag:.2f}" for mag in magnitudes])
    # Some GSIMs read the last two without declaring them.
    maker.defaultdict |= {"clon": 0.0, "clat": 0.0, "backarc": np.uint8(0), "in_cshm": False}
    found = []
    for mag in magnitudes:
        ruptures = maker.new_ctx(3)
        for name, values in (VALUES | {"mag": mag}).items():
            if name in ruptures.dtype.names:
                ruptures[name] = values
        found.append(maker.get_mean_stds([ruptures], split_by_mag=False))
    return np.array(found)


def first_answer(gsim, requests):
    """Return the first request that a GSIM answers with finite medians, and that answer."""
    for request in requests:
        with contextlib.suppress(Exception):
            if np.isfinite((found := through_the_engine(gsim, *request))[:, 0]).all():
                return request, found
    return requests[0], None


def outcome(name, folder):
    """Say how a table of zeros around a GSIM fares."""
    try:
        bare = valid.gsim(name)
    except Exception:
        return "needs arguments"
    kinds = {kind.__name__ for kind in bare.DEFINED_FOR_INTENSITY_MEASURE_TYPES or ()}
    imts = [imt for imt in IMTS.split() if not kinds or imt.partition("(")[0] in kinds]
    request = first_answer(bare, list(itertools.product(imts, MAGNITUDES)))[0]
    # Again, since BaylessAbrahamson2018's first call adds rows to its own coefficients.
    expected = first_answer(bare, [request])[1]
    try:
        imt = oq_nonergodic.imts.standard(request[0])
        wrapped = branch(zero_table(folder / "t.hdf5", name, [SITE], (imt,)), 0)
    except InputError:
        return "refused"
    found = first_answer(wrapped, [request])[1]
    if expected is None:
        assert found is None, name
        return "fails without us too"
    np.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12, err_msg=name)
    for attribute in ("weights_signs", "mixture_model", "DEFINED_FOR_INTENSITY_MEASURE_COMPONENT"):
        assert getattr(wrapped, attribute, None) == getattr(bare, attribute, None)
    return "equal"


@pytest.mark.slow
def test_every_gsim_of_the_registry_is_itself_or_is_refused_as_the_manual_says(tmp_path):
    get_available_gsims()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        outcomes = pd.Series({name: outcome(name, tmp_path) for name in sorted(registry)})
    manual = (Path(__file__).parents[2] / "docs" / "backbones.md").read_text()
    sections = dict(part.split("\n", 1) for part in manual.split("\n## ")[1:])
    kinds = {"Refused by `tables`": "refused", "Broken in the engine": "fails without us too"}
    for heading, kind in kinds.items():
        listed = outcomes[outcomes.index.isin(re.findall(r"`(\w+)`", sections[heading]))]
        assert set(outcomes.index[outcomes == kind]) == set(
            listed.index[listed != "needs arguments"]
        )
    assert (outcomes == "equal").sum() > 800


def with_zero_tables(case, folder, tree):
    """Copy one of the engine's jobs, with a table of zeros around each of its branches."""
    shutil.copytree(CASES / case, folder)
    bare = read_hazard(run_stock(folder / "job.ini"))
    tables, sites = [], job_sites(folder / "job.ini")
    np.testing.assert_allclose(sites[:, :2], bare.sites[["lon", "lat"]])

    def wrapped(match):
        text = re.sub(r"""(_file|_table) *= *['"]""", rf"\g<0>{folder}/", match[1].strip())
        tables.append(zero_table(folder / f"{len(tables)}.hdf5", text, sites, bare.imts))
        return f"<uncertaintyModel>{our_branch(0, tables[-1].name)}</uncertaintyModel>"

    pattern = re.compile(r"<uncertaintyModel>(.*?)</uncertaintyModel>", re.DOTALL)
    (folder / tree).write_text(pattern.sub(wrapped, (folder / tree).read_text()))
    return bare


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "tree"), [("case_18", "nbc_asc_logic_tree.xml"), ("case_83", "gmpe_logic_tree.xml")]
)
def test_the_engines_jobs_keep_their_curves(case, tree, tmp_path):
    """case_18 has three GMPETable files. case_83 has a sites_csv whose Vs30 the engine ignores."""
    bare = with_zero_tables(case, tmp_path / "job", tree)
    oq_nonergodic.run(tmp_path / "job" / "job.ini", tmp_path / "out", quiet=True, with_report=False)
    for found in map(read_hazard, (tmp_path / "out", run_stock(tmp_path / "job" / "job.ini"))):
        assert largest_difference(found.rates, bare.rates) < 1e-3


def test_tables_inside_other_backbones_keep_their_own_medians(tmp_path):
    for level in ("low", "high"):
        file = CASES / "case_18" / f"Wcrust_{level}_rhypo.hdf5"
        text = f'[ModifiableGMPE]\ngmpe.GMPETable.gmpe_table = "{file}"\n'
        text += "set_scale_median_scalar.scaling_factor = 2"
        wrapped = branch(zero_table(tmp_path / "t.hdf5", text, [SITE], ("PGA",)), 0)
        bare = valid.gsim(f'[GMPETable]\ngmpe_table = "{file.name}"', str(file.parent))
        found, expected = (through_the_engine(gsim, "PGA")[:, 0] for gsim in (wrapped, bare))
        np.testing.assert_allclose(found, expected + np.log(2))


def test_a_modifiable_gmpe_keeps_the_order_of_its_changes_inside_ours_and_around_it(tmp_path):
    changes = "set_fixed_total_sigma.total_sigma.PGA = 0.5\nadd_delta_std_to_total_std.delta = 0.4"
    text = f"[ModifiableGMPE]\ngmpe.BooreAtkinson2008 = {{}}\n{changes}"
    inside = branch(zero_table(tmp_path / "inside.hdf5", text, [SITE], ("PGA",)), 0)
    zero_table(tmp_path / "t.hdf5", "BooreAtkinson2008", [SITE], ("PGA",))
    ours = 'gmpe.NonErgodicGMPE = {adjustment_file = "t.hdf5", realization = 0}'
    around = valid.gsim(f"[ModifiableGMPE]\n{ours}\n{changes}", str(tmp_path))
    for gsim in (inside, around, valid.gsim(str(around))):
        np.testing.assert_allclose(through_the_engine(gsim, "PGA")[:, 1], np.hypot(0.5, 0.4))
