"""Site studies: the mean hazard over the ergodic one, and the cost of weighted alternatives."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.hazard import hazard_of
from benchmarks.measure import SITE_1, SITE_2, cost, share_job, verdict
from oq_nonergodic import TableOptions, build_tables, logic_tree
from oq_nonergodic.engine.trees.writing import logic_tree_xml
from oq_nonergodic.hazard.curves import motions
from oq_nonergodic.model import french
from oq_nonergodic.resources import DEMO_JOBS

#: Sung and Abrahamson (2020), Table 5: each site, and its site term beta0 at 1 and 5 Hz.
_FRENCH_SITES = pd.DataFrame(
    [
        (*SITE_1, 0.1632, -0.1591),
        (*SITE_2, -0.1660, -0.0029),
        (-1.8754, 49.5379, 1900, -0.1877, -0.0008),
        (3.5185, 48.5164, 765, -0.0217, 0),
        (5.4, 45.4, 900, 0.6591, np.nan),
        (1.0, 42.2, 783, np.nan, 0.5003),
        (-2.0, 48.0, 285, -0.6690, np.nan),
        (6.0, 45.2, 900, np.nan, -0.2246),
    ],
    index=range(1, 9),
    columns=["lon", "lat", "vs30", 1, 5],
)
_PERIODS = ["PGA", "SA(0.05)", "SA(0.2)", "SA(1)", "SA(3)", "SA(10)"]
_ASK14 = "AbrahamsonEtAl2014"


def _over_ergodic(job: Path) -> np.ndarray:
    """Return the ratio of the motions at 1e-4, with axes (site, IMT)."""
    hazard = hazard_of(job)
    return motions(hazard.levels, hazard.mean, 1e-4) / motions(hazard.levels, hazard.ergodic, 1e-4)


def french_sites(folder: Path, data: Path) -> None:
    """Mean over ergodic motion at 1e-4, at the report's eight sites, and with its site terms."""
    for hertz in (1, 5):
        sites, imt = _FRENCH_SITES.dropna(subset=[hertz]), f"EAS({hertz})"
        sites[["lon", "lat", "vs30"]].to_csv(folder / "sites.csv", index=False)
        levels = {"intensity_measure_types_and_levels": f'{{"{imt}": logscale(1e-4, 1, 30)}}'}
        job = share_job(folder, data, "job.ini", None, site_model_file="sites.csv", **levels)
        cases = {"default": TableOptions(), "known 0 0": TableOptions(known_site_term=(0, 0))}
        for sd in (0, french.published("sung_abrahamson_2020_nonergodic")[hertz]["station_sd"]):
            terms = sites[["lon", "lat"]].assign(frequency=hertz, mean=sites[hertz], sd=sd)
            terms.to_csv(path := folder / f"terms_{sd}.csv", index=False)
            cases[f"its terms, sd {sd}"] = TableOptions(site_terms=path, site_terms_replace="whole")
        found = {}
        for name, options in cases.items():
            build_tables("france", folder / "sites.csv", imt, folder / "table.hdf5", options)
            logic_tree(folder / "table.hdf5", folder / "tree.xml")
            found[name] = _over_ergodic(job)[:, 0]
        print(f"{imt}\n{pd.DataFrame(found, sites.index).round(2)}", flush=True)


def without_data(folder: Path, data: Path) -> None:
    """The same for response spectra at Site 2, which is far from most French records."""
    levels = ", ".join(f'"{imt}": logscale(1e-5, 5, 40)' for imt in _PERIODS)
    settings = {"intensity_measure_types_and_levels": f"{{{levels}}}"}
    settings |= {"reference_depth_to_1pt0km_per_sec": "10", "reference_vs30_type": "measured"}
    job, worst = share_job(folder, data, "job.ini", SITE_2, **settings), 0.0
    for name, shape, other in (
        ("france", None, "BooreEtAl2014"),
        ("california", "BA18", "ChiouYoungs2014"),
    ):
        for fourier_variance in (False, True):
            options = TableOptions(fourier_variance=fourier_variance)
            path = folder / "table.hdf5"
            build_tables(name, [SITE_2], _PERIODS, path, options, backbone=_ASK14, shape=shape)
            for backbone in (_ASK14, other):
                text = f'[NonErgodicGMPE]\nadjustment_file = "{path.name}"\nrealization = "all"'
                sets = {"Active Shallow Crust": [(f"{text}\ngmpe.{backbone} = {{}}", 1.0)]}
                (folder / "tree.xml").write_text(logic_tree_xml(sets))
                (ratios,) = _over_ergodic(job)
                print(f"{name}, {backbone}, {fourier_variance=}: {ratios.round(3)}", flush=True)
                worst = worst if fourier_variance else max(worst, np.abs(ratios - 1).max())
    verdict("largest departure by default, %", 100 * worst, 7)


def alternatives(folder: Path, data: Path) -> None:
    """What three branches of sigma and three nonlinear profiles add to a job's time."""
    levels = '{"PGA": logscale(0.005, 2, 30), "SA(1.0)": logscale(0.005, 2, 30)}'
    site, terms = (*SITE_1[:2], 760), DEMO_JOBS / "soil" / "illustrative_soil.csv"
    share_job(
        folder,
        data,
        "job.ini",
        site,
        gsim="BooreEtAl2014",
        intensity_measure_types_and_levels=levels,
    )
    on_soil = "--sigma", "single-station", "--site-terms", terms, "--site-terms-replace", "whole"
    cases = {
        "france": ("france",),
        "france, sigma branches": ("france", *on_soil[:2]),
        "france, sigma branches, profiles": ("france", *on_soil),
        "site": ("site",),
        "site, profiles": ("site", *on_soil),
    }
    cost(folder, "oq", "run", "job.ini")  # so that no case pays for compiling
    print(f"ergodic: {cost(folder, 'oq', 'run', 'job.ini')}")
    seconds = {}
    for name, options in cases.items():
        converting = cost(
            folder, "oq-nonergodic", "convert", "job.ini", "-o", "out", "--model", *options
        )
        running = cost(folder, "oq", "run", "out/job.ini")
        seconds[name] = converting.seconds + running.seconds
        print(f"{name}: convert {converting}; run {running}")
        verdict("  over the plain model's time", seconds[name] / seconds["france"], 1.5)
