"""Timing whole commands, and writing the jobs that the benchmarks run."""

import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

SITE_1, SITE_2 = (5.7664, 43.6748, 2100.0), (-0.1673, 47.2294, 1020.0)
FIVE_HZ = '{"EAS(5)": logscale(1e-4, 1, 30)}'
TWO_IMTS = '{"EAS(5)": logscale(1e-4, 1, 30), "EAS(1)": logscale(1e-4, 1, 30)}'


@dataclass(frozen=True)
class Cost:
    """Wall time, and the peak of the resident memory summed over a command's processes."""

    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:.0f} MB"


def _resident(process: psutil.Process) -> int:
    try:
        return sum(
            member.memory_info().rss for member in [process, *process.children(recursive=True)]
        )
    except psutil.Error:
        return 0


def cost(folder: Path, program: str, *arguments: object, **variables: str) -> Cost:
    """Run an installed command in a folder, with some more environment variables."""
    with (folder / "log.txt").open("w") as log:
        began, peak = time.perf_counter(), 0
        command = [Path(sys.executable).with_name(program), *map(str, arguments)]
        process = psutil.Popen(
            command, cwd=folder, env=os.environ | variables, stdout=log, stderr=subprocess.STDOUT
        )
        while process.poll() is None:
            peak = max(peak, _resident(process))
            time.sleep(0.1)
    if process.returncode:
        sys.exit((folder / "log.txt").read_text()[-3000:])
    return Cost(time.perf_counter() - began, peak / 1e6)


def verdict(name: str, value: float, must: float, aim: float | None = None) -> None:
    """Print a figure beside its upper limits."""
    limits = {"must": must} | ({"aim": aim} if aim else {})
    marks = ", ".join(
        f"{kind} {limit:g} {'met' if value <= limit else 'MISSED'}"
        for kind, limit in limits.items()
    )
    print(f"{name}: {value:.3g} ({marks})", flush=True)


def latest_datastore() -> Path:
    return max(
        Path(os.environ["OQ_DATADIR"]).glob("calc_*[0-9].hdf5"),
        key=lambda path: path.stat().st_mtime,
    )


def share_job(
    folder: Path, data: Path, name: str, site: tuple[float, ...] | None = SITE_1, **changes: object
) -> Path:
    """Write a job on the SHARE zones, uncollapsed, with tree.xml unless ``gsim`` is given."""
    shutil.copyfile(data / "share_2013" / "sources_one_region.xml", folder / "share.xml")
    settings: dict[str, object] = {
        "description": name,
        "calculation_mode": "classical",
        "source_model_file": "share.xml",
        "area_source_discretization": 10,
        "width_of_mfd_bin": 0.1,
        "rupture_mesh_spacing": 2,
        "investigation_time": 1,
        "truncation_level": 99,
        "maximum_distance": 300,
        "pointsource_distance": 1000,
        "intensity_measure_types_and_levels": TWO_IMTS,
    }
    if site:
        settings |= {"sites": f"{site[0]} {site[1]}", "reference_vs30_value": site[2]}
    if "gsim" not in changes:
        settings["gsim_logic_tree_file"] = "tree.xml"
    (folder / name).write_text(
        "[general]\n" + "".join(f"{key} = {value}\n" for key, value in (settings | changes).items())
    )
    return folder / name
