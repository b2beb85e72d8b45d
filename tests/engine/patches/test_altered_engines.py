"""Engines that differ from the verified ones: a job is right, or is refused in plain words.

The expected numbers are the closed forms of `check`. The alterations are written for engine 3.25.
"""

import json
from itertools import count
from pathlib import Path

import pytest

from oq_nonergodic.engine.installation import cases
from oq_nonergodic.engine.jobs.running import prepare_database
from tests.engine.patches.altered import Outcome, altered_engine, appended
from tests.helpers import command, run_engine

pytestmark = pytest.mark.slow

ERGODIC, ONE_SITE, TWELVE_SITES, MARGINAL, SCENARIO = cases.all_cases()
CONTEXTS, SETTINGS = "hazardlib/contexts.py", "commonlib/oqvalidation.py"
BASE, SPECTRA = "calculators/base.py", "calculators/postproc/conditional_spectrum.py"
LATER = "baselib/__init__.py", r"__version__ = '[\d.]+'", "__version__ = '3.27.0'"
SPECTRUM = {
    "postproc_func": "conditional_spectrum.main",
    "cross_correlation": "BakerJayaram2008",
    "imt_ref": "PGA",
    "poes": 0.01,
}


def new_setting(name, definition):
    return (
        SETTINGS,
        r"    collapse_level = valid",
        rf"    {name} = valid.Param({definition})\n\g<0>",
    )


class Trial:
    """Jobs for one altered engine, each with what must become of it."""

    def __init__(self, folder):
        self.folder, self.numbers, self.jobs, self.judges = folder, count(), [], []

    def write(self, case, **settings):
        job = case.write(self.folder / f"job{next(self.numbers)}")
        with job.open("a") as file:
            file.writelines(f"{name} = {value}\n" for name, value in settings.items())
        return job

    def is_right(self, case, how=None, notices=None, **settings):
        """Expect the closed form, and among the notices some words under each of some codes."""

        def judge(outcome):
            assert outcome.error is None
            for comparison in case.comparisons(Path(outcome.datastore)):
                assert comparison.worst()["difference_percent"] < cases.TOLERANCE
            for code, words in (notices or {}).items():
                assert words in outcome.notices[code]
            assert case is not ERGODIC or how == "run" or not outcome.notices

        self.jobs.append((str(self.write(case, **settings)), how))
        self.judges.append(judge)

    def is_refused(self, case, words, how=None, **settings):
        def judge(outcome):
            assert outcome.error and outcome.error.startswith(("InputError", "ValueError"))
            assert words in outcome.error and "3.23.5, 3.25.1 or 3.26.2" in outcome.error
            assert "engine 3.27.0:" in outcome.error or "of engine 3.25.1:" in outcome.error

        self.jobs.append((str(self.write(case, **settings)), how))
        self.judges.append(judge)

    def on(self, *edits):
        """Run them between two ergodic jobs. The first finds none of our patches in use yet."""
        self.is_right(ERGODIC)
        self.jobs.insert(0, self.jobs.pop())
        self.judges.insert(0, self.judges.pop())
        self.is_right(ERGODIC, "run")
        prepare_database()
        program = "python", "-m", "tests.engine.patches.altered", json.dumps(self.jobs)
        done = command(*program, **altered_engine(self.folder, *edits))
        outcomes = json.loads(done.stdout.splitlines()[-1])
        for judge, outcome in zip(self.judges, outcomes, strict=True):
            judge(Outcome(**outcome))


@pytest.fixture
def trial(tmp_path):
    return Trial(tmp_path)


def test_gsim_with_one_more_argument(trial):
    for how in (None, "run"):
        trial.is_refused(ONE_SITE, "valid.gsim takes (value, basedir, strict)", how)
    trial.is_refused(ERGODIC, "valid.gsim", "convert")
    trial.on(
        ("hazardlib/valid.py", r"def gsim\(value, basedir=''", r"\g<0>, strict=False"),
        (
            "hazardlib/gsim_lt.py",
            r"valid\.gsim\(([\w.]+), *([\w.]+)\)",
            r"valid.gsim(\1, \2, True)",
        ),
    )


def test_a_moved_rate_maker_costs_only_speed(trial):
    for how in (None, "run"):
        trial.is_right(TWELVE_SITES, how, {"stock-path": "contexts.RmapMaker.__init__ is missing"})
    trial.on(
        (CONTEXTS, "RmapMaker", "_Rates"),
        appended("hazardlib/rmap.py", "from .contexts import _Rates as RmapMaker"),
        ("hazardlib/calc/hazard_curve.py", ", RmapMaker", "\nfrom ..rmap import RmapMaker"),
    )


def test_renamed_weights_refuse_only_our_conditional_spectra(trial):
    trial.is_refused(ONE_SITE, "_apply_weights is missing", **SPECTRUM)
    trial.is_right(ONE_SITE, notices={"fast-path": ""})
    trial.is_right(ERGODIC, **SPECTRUM)
    trial.on((SPECTRA, "_apply_weights", "_combine"))


def test_spectra_that_the_engine_normalizes_are_not_divided_twice(trial):
    trial.is_refused(ONE_SITE, "conditional_spectrum has changed", **SPECTRUM)
    division = "    outmean[0][:, :, 1:] /= outmean[0][:, :, :1]\n"
    trial.on((SPECTRA, "    return outdic, outmean", rf"{division}\g<0>"))


def test_without_the_check_of_jobs_a_branch_refuses_itself(trial):
    parent = int(run_engine(trial.write(ONE_SITE)).stem.removeprefix("calc_"))
    words = "BaseCalculator.__init__ takes (self, oqparam, calc_id, log)"
    trial.is_refused(ONE_SITE, words)
    trial.is_refused(ONE_SITE, words, "run")
    trial.is_refused(ERGODIC, words, "convert")
    trial.is_refused(ERGODIC, words, parent)
    trial.on((BASE, r"def __init__\(self, oqparam, calc_id", r"\g<0>, log=None"))


@pytest.mark.parametrize("error", ["TypeError", "OSError"])
def test_a_child_whose_parent_we_cannot_open_is_refused_if_it_inherits_our_branches(trial, error):
    ours, ergodic = (
        int(run_engine(trial.write(case)).stem.removeprefix("calc_"))
        for case in (ONE_SITE, ERGODIC)
    )
    trial.is_refused(ERGODIC, "cannot be recognized", ours)
    trial.is_right(ERGODIC, ergodic)
    trial.is_right(ONE_SITE)  # neither of those leaves a refusal behind in the process
    only_for_the_engine = f"""
def read(*arguments, _read=read, **keywords):
    import sys
    if sys._getframe(1).f_globals["__name__"].endswith("starting.parent"):
        raise {error}("the parent must be opened in another way")
    return _read(*arguments, **keywords)
"""
    trial.on(appended("commonlib/datastore.py", only_for_the_engine))


@pytest.mark.parametrize("module", ["wrappers.jobs", "gsim.gmpe"])
def test_a_module_of_ours_that_cannot_be_imported_stops_no_ergodic_job(trial, module):
    trial.is_refused(ONE_SITE, "could not be loaded")
    block = f"import sys\nsys.modules['oq_nonergodic.engine.{module}'] = None"
    trial.on(appended("baselib/__init__.py", block))


def test_the_new_ways_of_building_contexts_give_the_same_numbers(trial):
    """Contexts come in chunks, planar ones have closest points, and like points are merged."""
    merging = """
def _together(sources):
    kept = {}
    for source in sources:
        place = str(source.location) if source.code == b'P' else id(source)
        first = kept.setdefault(place, source)
        if first is not source:
            first.mfd.occurrence_rates[0] += source.mfd.occurrence_rates[0]
    return list(kept.values())
"""
    unverified = {"unverified-engine": "3.27.0"}
    trial.is_right(TWELVE_SITES, notices=unverified | {"stock-path": "not among the verified"})
    trial.is_right(MARGINAL, "run", unverified)
    trial.is_right(SCENARIO, notices=unverified)
    chunks = "for ctx in (c[i:i + 5] for c in ctxs for i in range(0, len(c), 5)):"
    trial.on(
        LATER,
        (CONTEXTS, r"(start = 0\n +)for ctx in ctxs:", rf"\1{chunks}"),
        (CONTEXTS, r"if (cmaker|self)\.fewsites or 'clon' in \1\.REQUIRES_DISTANCES:", "if True:"),
        (CONTEXTS, r"if cmaker\.fewsites:(\s+zeroctx\['clon'\])", r"if True:\1"),
        (
            CONTEXTS,
            r"(\.fill\(self\.cluster\)\s+for src in )self\.sources",
            r"\1_together(self.sources)",
        ),
        appended(CONTEXTS, merging),
    )


def test_contexts_that_are_built_ahead_are_not_given_another_ruptures_point(trial):
    trial.is_refused(ONE_SITE, "one rupture's context at a time")
    trial.on((CONTEXTS, "for rup in same_mag_rups:", "for rup in list(same_mag_rups):"))


def test_new_settings_are_refused_only_where_they_are_set(trial):
    trial.is_right(ONE_SITE)
    for name, value in {
        "collapse_precision": 0,
        "horiz_comp_to": "geom_mean",
        "spatial_correlation_model": "JB2009",
        "ampl_logic_tree_file": "tree.xml",
    }.items():
        trial.is_refused(ONE_SITE, name, **{name: value})
    trial.is_refused(ERGODIC, "collapse_precision = 2", "convert", collapse_precision=2)
    trial.is_right(ERGODIC, collapse_precision=2)
    trial.on(
        LATER,
        new_setting("collapse_precision", "valid.NoneOr(int), None"),
        (SETTINGS, r"horiz_comp_to_geom_mean = .*", "horiz_comp_to = valid.Param(valid.utf8, '')"),
        (SETTINGS, "ground_motion_correlation_model", "spatial_correlation_model"),
        (BASE, "ground_motion_correlation_model", "spatial_correlation_model"),
        ("calculators/views.py", "ground_motion_correlation_model", "spatial_correlation_model"),
        (SETTINGS, r"KNOWN_INPUTS = \{", r"\g<0> 'ampl_logic_tree',"),
    )


def test_a_new_setting_that_acts_by_default_is_refused_until_it_is_turned_off(trial):
    trial.is_refused(SCENARIO, "collapse_precision = 0.01 (its default)")
    trial.is_right(ONE_SITE, notices={"unknown-setting": "collapse"}, collapse_precision=0)
    trial.on(new_setting("collapse_precision", "valid.positivefloat, 0.01"))


def test_a_rewritten_grid_of_points_is_refused_where_it_is_used(trial):
    trial.is_refused(ONE_SITE, "ps_grid_spacing moves ruptures", ps_grid_spacing=50)
    trial.is_right(ONE_SITE, notices={"stock-path": "source.point has changed"})
    edit = r"angular_distance\(ps_grid_spacing", "angular_distance(2 * ps_grid_spacing"
    trial.on(("hazardlib/source/point.py", *edit))


def test_changes_around_the_calculation_cost_only_speed_and_messages(trial):
    for how in (None, "run"):
        trial.is_right(TWELVE_SITES, how, {"patch-off": "As a result", "fast-path": ""})
    trial.is_right(SCENARIO)
    trial.on(
        (BASE, r"def import_gmfs_hdf5\(dstore, oq", r"\g<0>, mode=None"),
        ("baselib/parallel.py", "init_workers", "prepare_worker"),
        ("calculators/preclassical.py", r"\b_process\b", "_prepare"),
        ("calculators/getters.py", r"def get_hcurve\(self, sid", r"\g<0>, cache=None"),
        ("engine/engine.py", "register_signals", "handle_signals"),
    )
