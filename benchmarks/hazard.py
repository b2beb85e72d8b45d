"""The cost and the accuracy of hazard calculations."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import oq_nonergodic
from benchmarks.measure import FIVE_HZ, SITE_1, SITE_2, cost, latest_datastore, share_job, verdict
from oq_nonergodic import TableOptions, build_tables, logic_tree, read_hazard
from oq_nonergodic.engine.jobs.parameters import read_parameters
from oq_nonergodic.engine.jobs.running import run_job
from oq_nonergodic.hazard.result import Hazard
from oq_nonergodic.resources import DEMO_JOBS

ERGODIC = {"gsim": "SungAbrahamson2020"}
_MANY_SITES = {
    "site_model_file": "sites.csv",
    "maximum_distance": 200,
    "pointsource_distance": 100,
    "intensity_measure_types_and_levels": FIVE_HZ,
}
_FRANCE = [
    (-1.7, 43.4),
    (3.1, 42.5),
    (3.2, 43.3),
    (6.5, 43.1),
    (7.6, 43.9),
    (6.2, 46.4),
    (8.1, 49.0),
    (2.5, 51.0),
    (-1.3, 49.4),
    (-4.7, 48.5),
    (-1.2, 46.2),
]


def _table(folder: Path, site: tuple[float, ...], imts: list[str], **options: object) -> None:
    build_tables("france", [site], imts, folder / "table.hdf5", TableOptions(**options))
    logic_tree(folder / "table.hdf5", folder / "tree.xml")


def hazard_of(job: Path) -> Hazard:
    return read_hazard(run_job(read_parameters(job), quiet=True))


def _difference(ours: np.ndarray, reference: np.ndarray, least: float = 1e-7) -> float:
    """Return the largest difference in percent, where the reference rate is at least ``least``."""
    return float(100 * np.abs(ours[reference >= least] / reference[reference >= least] - 1).max())


def one_site(folder: Path, data: Path) -> None:
    """100 branches at Site 1, beside the ergodic run."""
    _table(folder, SITE_1, ["EAS(5)", "EAS(1)"])
    job = share_job(folder, data, "job.ini")
    ergodic = cost(folder, "oq", "run", share_job(folder, data, "ergodic.ini", **ERGODIC))
    plain = cost(folder, "oq", "run", job)
    slow, stock = cost(folder, "oq", "run", job, OQ_NONERGODIC="stock"), latest_datastore()
    ours = cost(folder, "oq-nonergodic", "run", job, "-o", "out")
    print(
        f"ergodic oq run: {ergodic}; 100 branches with oq run: {plain}; with run and its "
        f"report: {ours}; on the stock engine: {slow}"
    )
    verdict("plain oq run over ergodic, time", plain.seconds / ergodic.seconds, 0.3)
    verdict("run over ergodic, time", ours.seconds / ergodic.seconds, 1.15, 0.5)
    verdict("run over ergodic, memory", ours.megabytes / ergodic.megabytes, 1.5)
    verdict(
        "largest difference from stock, %",
        _difference(read_hazard(folder / "out").rates, read_hazard(stock).rates),
        0.1,
    )
    finer = share_job(folder, data, "finer.ini", area_source_discretization=10 / 10**0.5)
    tenfold = cost(folder, "oq-nonergodic", "run", finer, "-o", "out")
    verdict("ten times the ruptures, time ratio", tenfold.seconds / ours.seconds, 10)


def one_site_spectra(folder: Path, data: Path) -> None:
    """The same at ten periods, for which the run applies random vibration theory."""
    imts = ["PGA", *(f"SA({period})" for period in (0.05, 0.1, 0.2, 0.3, 0.5, 1.0, 2.0, 3.0, 5.0))]
    backbone = "AbrahamsonEtAl2014"
    build_tables("france", [SITE_1], imts, folder / "table.hdf5", backbone=backbone)
    logic_tree(folder / "table.hdf5", folder / "tree.xml")
    levels = "{" + ", ".join(f'"{imt}": logscale(1e-4, 3, 30)' for imt in imts) + "}"
    settings = {
        "intensity_measure_types_and_levels": levels,
        "reference_depth_to_1pt0km_per_sec": 10,
    }
    ergodic = cost(
        folder, "oq", "run", share_job(folder, data, "ergodic.ini", gsim=backbone, **settings)
    )
    ours = cost(
        folder, "oq-nonergodic", "run", share_job(folder, data, "job.ini", **settings), "-o", "out"
    )
    print(f"ergodic oq run: {ergodic}; 100 branches with run and its report: {ours}")
    verdict("run over ergodic, time", ours.seconds / ergodic.seconds, 1.15)


def haz45_job(folder: Path, data: Path) -> None:
    """2,400 points by 20 magnitudes, 100 branches and 15 levels, on one core and by default."""
    _table(folder, SITE_1, ["EAS(5)"])
    case = DEMO_JOBS / "verification" / "french_site1_5hz"
    points = " ".join(
        f"{4.55 + 0.05 * i:.3f} {42.825 + 0.0375 * j:.4f}" for i in range(50) for j in range(48)
    )
    sources = re.sub(
        r"(?s)<gml:posList>.*</gml:posList>",
        f"<gml:posList>{points}</gml:posList>",
        (case / "sources.xml").read_text(),
    )
    (folder / "sources.xml").write_text(sources.replace('size="600"', 'size="2400"'))
    text = (case / "job_nonerg.ini").read_text().replace("gmpe_logic_tree_nonerg", "tree")
    (folder / "job.ini").write_text(text.replace("individual_rlzs = true", ""))
    running = "oq-nonergodic", "run", "job.ini", "-o", "out", "--no-report"
    for command in (("oq", "run", "job.ini"), running):
        # Alternately, and several times: the two differ by less than the machine's drift.
        seconds = [
            [cost(folder, *command, OQ_DISTRIBUTE=way).seconds for way in ("processpool", "no")]
            for _ in range(7)
        ]
        pool, one_core = np.median(seconds, axis=0)
        print(f"{command[0]} run: {pool:.1f} s with the default pool, {one_core:.1f} s on one core")
        verdict("the pool over one core, time", np.median(np.divide(*np.transpose(seconds))), 1)
    importing = cost(folder, "python", "-c", "import openquake.calculators")
    print(f"importing the engine: {importing.seconds:.1f} s")


def collapsing(folder: Path, data: Path) -> None:
    """What pointsource_distance and ps_grid_spacing do, in percent, at rates of 1e-6 and above."""
    for name, site in (("Site 1", SITE_1), ("Site 2", SITE_2)):
        _table(folder, site, ["EAS(5)", "EAS(1)"])
        exact = hazard_of(share_job(folder, data, "job.ini", site))
        for distance, spacing in (
            (200, 0),
            (150, 0),
            (100, 0),
            (50, 0),
            (20, 0),
            (100, 20),
            (100, 50),
        ):
            found = hazard_of(
                share_job(
                    folder,
                    data,
                    "job.ini",
                    site,
                    pointsource_distance=distance,
                    ps_grid_spacing=spacing,
                )
            )
            pairs = {
                "ergodic": (found.ergodic, exact.ergodic),
                "mean": (found.mean, exact.mean),
                "worst branch": (found.rates, exact.rates),
            }
            figures = ", ".join(
                f"{key} {_difference(*pair, 1e-6):.2f}" for key, pair in pairs.items()
            )
            print(
                f"{name}, pointsource_distance {distance}, ps_grid_spacing {spacing}: {figures}",
                flush=True,
            )


def _sites_over_france(path: Path, count: int) -> None:
    outline = shapely.Polygon(_FRANCE)
    for step in np.geomspace(1, 0.05, 2000):
        lon, lat = (
            axis.ravel().round(4)
            for axis in np.meshgrid(np.arange(-5, 9, 1.45 * step), np.arange(42, 52, step))
        )
        if (inside := shapely.contains_xy(outline, lon, lat)).sum() >= count:
            break
    pd.DataFrame({"lon": lon[inside], "lat": lat[inside], "vs30": 800}).head(count).to_csv(
        path, index=False
    )


def many_sites(folder: Path, data: Path) -> None:
    """500 and 5,000 sites over France, with the engine's default pointsource_distance."""
    settings = _MANY_SITES
    costs = []
    for count in (500, 5000):
        _sites_over_france(folder / "sites.csv", count)
        building = cost(
            folder,
            "oq-nonergodic",
            "tables",
            "--model",
            "france",
            "--sites",
            "sites.csv",
            "--imt",
            "EAS(5)",
            "-o",
            "table.hdf5",
        )
        oq_nonergodic.logic_tree(folder / "table.hdf5", folder / "tree.xml")
        running = cost(
            folder,
            "oq-nonergodic",
            "run",
            share_job(folder, data, "job.ini", None, **settings),
            "-o",
            f"out{count}",
        )
        size = (folder / "table.hdf5").stat().st_size / 1e6
        print(f"{count} sites: table {size:.1f} MB, built in {building}; run {running}", flush=True)
        costs.append((building, running))
        if count == 500:
            ergodic = cost(
                folder,
                "oq",
                "run",
                share_job(folder, data, "ergodic.ini", None, **settings, **ERGODIC),
            )
            print(f"ergodic oq run: {ergodic}")
            verdict("run over ergodic, time", running.seconds / ergodic.seconds, 2.5, 1.2)
            verdict("table, MB", size, 20)
            verdict("building, s", building.seconds, 60)
    for name, few, many in zip(("building", "run"), *costs, strict=True):
        verdict(f"{name}, 5,000 over 500 sites, time", many.seconds / few.seconds, 10)
        verdict(f"{name}, 5,000 over 500 sites, memory", many.megabytes / few.megabytes, 10)
        verdict(f"{name}, 5,000 sites, GB", many.megabytes / 1000, 8)


def many_sites_statistics(folder: Path, data: Path) -> None:
    """500 sites under plain oq, with fractiles, maps and the curves of every branch."""
    _sites_over_france(folder / "sites.csv", 500)
    build_tables("france", folder / "sites.csv", "EAS(5)", folder / "table.hdf5")
    logic_tree(folder / "table.hdf5", folder / "tree.xml")
    settings = _MANY_SITES | {
        "quantiles": "0.05 0.16 0.5 0.84 0.95",
        "poes": "0.002105 0.000404 0.0001",
        "individual_rlzs": "true",
    }
    job = share_job(folder, data, "job.ini", None, **settings)
    ergodic = cost(
        folder, "oq", "run", share_job(folder, data, "e.ini", None, **settings, **ERGODIC)
    )
    plain, ours = (
        cost(folder, "oq", "run", job),
        cost(folder, "oq-nonergodic", "run", job, "-o", "o"),
    )
    print(f"ergodic oq run: {ergodic}; oq run: {plain}; run, with exports and report: {ours}")
    verdict("plain oq run over ergodic, time", plain.seconds / ergodic.seconds, 0.6)
    verdict("run over ergodic, time", ours.seconds / ergodic.seconds, 0.6)
