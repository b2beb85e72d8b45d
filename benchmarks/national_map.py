"""A national map of paths: New Zealand's crustal sources, at the sites of its 10 km grid."""

import configparser
import re
import shutil
from pathlib import Path

import pandas as pd

from benchmarks.measure import Cost, cost, verdict
from oq_nonergodic.resources import DEMO_JOBS

_STRIDE = 14
_LEVELS = '{"PGA": logscale(0.005, 12.0, 25), "SA(1.0)": logscale(0.005, 12.0, 25)}'
#: The grid has no ground conditions, so every site has Wellington's.
_GROUND = {"vs30": 400, "z1pt0": 356, "z2pt5": 1.26, "vs30measured": 1, "backarc": 0}
_SUBDUCTION = re.compile(r'<sourceGroup name="Subduction.*?</sourceGroup>\s*', re.DOTALL)


def map_job(folder: Path, data: Path, stride: int = _STRIDE) -> Path:
    """Write the ergodic job for every ``stride``-th site of the grid, and return its job.ini.

    It has the real job's settings and crustal sources, the four backbones of the new_zealand demo,
    PGA and SA(1), sources within 200 km, and two fractiles.
    """
    real = data / "new_zealand_hazard"
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "sources.xml").write_text(_SUBDUCTION.sub("", (real / "sources.xml").read_text()))
    shutil.copyfile(real / "source_tree.xml", folder / "source_tree.xml")
    shutil.copyfile(DEMO_JOBS / "new_zealand/gmpe_logic_tree.xml", folder / "gmpe_logic_tree.xml")
    sites = pd.read_csv(real / "grid_10km.csv", names=["lon", "lat"])[::stride]
    sites.assign(**_GROUND).to_csv(folder / "sites.csv", index=False)
    job = configparser.ConfigParser()
    job.read(real / "job.ini")
    job["general"]["description"] = f"New Zealand's crustal sources at {len(sites)} sites"
    job["calculation"].update(
        gsim_logic_tree_file="gmpe_logic_tree.xml",
        maximum_distance="200",
        intensity_measure_types_and_levels=_LEVELS,
    )
    job["output"]["quantiles"] = "0.16 0.84"
    with (folder / "job.ini").open("w") as file:
        job.write(file)
    return folder / "job.ini"


def _convert_and_run(folder: Path, data: Path, stride: int) -> tuple[Cost, Cost, float]:
    """Return the costs of convert and of oq run, and the table's megabytes."""
    map_job(folder, data, stride)
    converting = cost(
        folder, "oq-nonergodic", "convert", "job.ini", "--model", "new_zealand", "-o", "out"
    )
    size = (folder / "out/table_new_zealand.hdf5").stat().st_size / 1e6
    print(f"{_sites(folder)} sites: convert {converting}; table {size:.0f} MB", flush=True)
    running = cost(folder, "oq", "run", "out/job.ini")
    print(f"{_sites(folder)} sites: run {running}", flush=True)
    return converting, running, size


def _sites(folder: Path) -> int:
    return len(pd.read_csv(folder / "sites.csv"))


def national_map(folder: Path, data: Path) -> None:
    """Every 14th site of New Zealand's grid: convert and oq run, over the ergodic job.

    The job's own ps_grid_spacing merges its ruptures to a sixth, and convert removes that setting.
    So the ergodic job is run both ways.
    """
    converting, running, size = _convert_and_run(folder, data, _STRIDE)
    unmerged = "--param", "ps_grid_spacing=0", "pointsource_distance=150"
    for name, settings in (("on the same ruptures", unmerged), ("with merged ruptures", ())):
        ergodic = cost(folder, "oq", "run", "job.ini", *settings)
        print(f"ergodic {name}: {ergodic}")
        ratio = (converting.seconds + running.seconds) / ergodic.seconds
        verdict(f"convert and run over ergodic {name}", ratio, must=1.5, aim=0.5)
    verdict("table, MB", size, must=100)
    verdict("largest process, GB", max(converting.largest, running.largest) / 1e3, must=2.5)


def whole_grid(folder: Path, data: Path) -> None:
    """All of New Zealand's grid as one job: its memory, and its time per site over the map's."""
    per_site = []
    for stride in (_STRIDE, 1):
        *costs, _ = _convert_and_run(folder / str(stride), data, stride)
        per_site.append(sum(one.seconds for one in costs) / _sites(folder / str(stride)))
    verdict("time per site, over that of every 14th site", per_site[1] / per_site[0], must=1)
    verdict("all processes, GB", max(one.proportional for one in costs) / 1e3, must=8)
