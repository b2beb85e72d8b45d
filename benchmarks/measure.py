"""Timing whole commands, and writing the jobs that the benchmarks run."""

import itertools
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
    """A command's wall time, and the peaks of its memory in MB.

    ``megabytes`` sums the resident memory of its processes, and ``largest`` is the most of one.
    ``proportional`` is the sum in which a page that several processes share counts once.
    """

    seconds: float
    megabytes: float
    largest: float
    proportional: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.megabytes:.0f} MB"


def _resident(process: psutil.Process, in_full: bool) -> tuple[int, int, int]:
    """Return the bytes now, as `Cost` counts them. The last is slow, and is read ``in_full``."""
    try:
        members = [process, *process.children(recursive=True)]
        resident = [member.memory_info().rss for member in members]
        full = [member.memory_full_info() for member in members if in_full]
    except psutil.Error:
        return 0, 0, 0
    return sum(resident), max(resident), sum(getattr(one, "pss", one.rss) for one in full)


def cost(folder: Path, program: str, *arguments: object, **variables: str) -> Cost:
    """Run an installed command in a folder, with some more environment variables."""
    with (folder / "log.txt").open("w") as log:
        began, peaks, looks = time.perf_counter(), (0, 0, 0), itertools.count()
        command = [Path(sys.executable).with_name(program), *map(str, arguments)]
        process = psutil.Popen(
            command, cwd=folder, env=os.environ | variables, stdout=log, stderr=subprocess.STDOUT
        )
        while process.poll() is None:
            peaks = tuple(map(max, peaks, _resident(process, in_full=next(looks) % 20 == 0)))
            time.sleep(0.1)
    if process.returncode:
        sys.exit((folder / "log.txt").read_text()[-3000:])
    return Cost(time.perf_counter() - began, *(peak / 1e6 for peak in peaks))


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
