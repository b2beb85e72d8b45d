"""Run one group of commands on seeded inputs, in the current folder. `compare.py` starts this.

It reaches the package only through its command line, so that it works with any revision.
"""

import configparser
import contextlib
import io
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from commands import GROUPS

from oq_nonergodic.cli import main

ROOT = Path(__file__).parents[2]
sys.path.append(str(ROOT / "tests"))
import synthetic  # noqa: E402


def write_flatfiles():
    rows = synthetic.network(1, events=36, stations=36, share=0.4)
    for seed, frequency in enumerate((0.5, 1, 1.5, 2, 3, 5, 8, 12)):
        residuals = synthetic.with_residuals(rows, seed)["residual_EAS(5)"]
        shared = synthetic.with_residuals(rows, 99)["residual_EAS(5)"]
        rows[f"residual_EAS({frequency})"] = 0.6 * residuals + 0.7 * shared
    rows.to_csv("spectra.csv", index=False)
    rows.assign(event_id="later " + rows.event_id)[:60].to_csv("later.csv", index=False)
    psa = {"residual_EAS(12)": "residual_PGA", "residual_EAS(1)": "residual_SA(1)"}
    rows.rename(columns=psa).to_csv("psa.csv", index=False)
    later = synthetic.with_residuals(synthetic.network(2, events=6, stations=10), 2)
    later = later.assign(event_id="new " + later.event_id, station_id="new " + later.station_id)
    later["residual_PGA"] = later["residual_SA(1)"] = later.pop("residual_EAS(5)")
    synthetic.save(later, "later_psa.csv")
    untidy = pd.concat([rows, rows[:3]]).filter(regex=r"^(?!residual)|\(5\)").reset_index(drop=True)
    untidy.loc[[5, 9, 20], ["vs30", "rrup"]] = [[np.nan, 20], [400, 900], [-5, 30]]
    untidy.to_csv("untidy.csv", index=False, sep=";", decimal=",")
    synthetic.quadrants(Path("regions.geojson"))


def write_jobs():
    for example in ("convert", "france", "kotha", "new_zealand", "update", "verification"):
        shutil.copytree(ROOT / "demo_jobs" / example, example)
    job = (
        Path("france/job_site1.ini")
        .read_text()
        .replace("illustrative_zones", "france/illustrative_zones")
        .replace("gmpe_logic_tree_site1", "tree")
        .replace("maximum_distance = 200", "maximum_distance = 50")
        .replace("[sources]", "reference_depth_to_1pt0km_per_sec = 20\n[sources]")
        .replace("30)}", '20), "EAS(1)": logscale(1e-4, 1, 20)}')
    )
    sites = ", ".join(f"{5.4 + i / 5:g} {43.5 + j / 5:g}" for i in range(4) for j in range(3))
    Path("one.ini").write_text(job)
    Path("many.ini").write_text(job.replace("5.7664 43.6748", sites))
    Path("spectra.ini").write_text(job.replace("EAS(5)", "PGA").replace("EAS(1)", "SA(1.0)"))


def write_site_terms():
    Path("periods.csv").write_text("period,mean,sd\n0,0.05,0.15\n0.1,0.3,0.2\n1,-0.1,0.15\n")
    Path("frequencies.csv").write_text("frequency,mean,sd\n0.1,0,0.1\n3,0.5,0.2\n90,-0.2,0.2\n")


def write_variant(original, name, **changes):
    """Write a job beside another, with some settings changed, added or, as None, removed."""
    parser = configparser.ConfigParser()
    parser.read(original)
    settings = {key: value for section in parser.values() for key, value in section.items()}
    lines = [f"{key} = {value}" for key, value in (settings | changes).items() if value is not None]
    Path(original).with_name(name).write_text("\n".join(["[general]", *lines, ""]))


def write_jobs_to_convert():
    levels = "intensity_measure_types_and_levels"
    coarse = {
        levels: '{"PGA": logscale(1e-3, 8, 20), "SA(1.0)": logscale(1e-3, 8, 20)}',
        "area_source_discretization": 20,
        "width_of_mfd_bin": 0.4,
    }
    write_variant("convert/job.ini", "small.ini", **coarse, maximum_distance=90)
    near = {"maximum_distance": 100, "pointsource_distance": 100, "rupture_mesh_spacing": 5}
    write_variant("new_zealand/job.ini", "small.ini", **coarse, **near)
    average = {levels: '{"AvgSA(0.5)": logscale(1e-3, 4, 20)}', "gsim_logic_tree_file": None}
    write_variant("convert/small.ini", "average.ini", **average, gsim="Weatherill2024ESHM20AvgSA")
    Path("convert/soil.csv").write_text(
        "#,,,,,vs30_ref=800\nampcode,level,PGA,SA(1.0),sigma_PGA,sigma_SA(1.0)\n"
        "A,0.01,2,3,0.2,0.3\nA,0.3,1.2,2.5,0.3,0.3\n"
    )
    Path("convert/sites.csv").write_text("lon,lat,vs30,ampcode\n5.7664,43.6748,800,A\n")
    soil = {"amplification_csv": "soil.csv", "soil_intensities": "0.01 0.03 0.1 0.3 1 3"}
    sites = {"sites": None, "reference_vs30_value": None, "site_model_file": "sites.csv"}
    write_variant("convert/small.ini", "amplified.ini", **soil, **sites, vs30_tolerance=-1)
    events = {"calculation_mode": "event_based", "ses_per_logic_tree_path": 500, "use_rates": None}
    write_variant("convert/small.ini", "events.ini", **events, ps_grid_spacing=None)


def screen_of(command):
    """Return a command's exit status, its answer, and all its messages."""
    output, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        status = main(shlex.split(command))
    assert (status != 0) == ("refused" in command), f"{command}\n{errors.getvalue()}"
    return "\n".join([f"$ {command}", f"status {status}", errors.getvalue(), output.getvalue()])


if __name__ == "__main__":
    write_flatfiles()
    write_jobs()
    write_site_terms()
    write_jobs_to_convert()
    Path("screen.txt").write_text("\n".join(map(screen_of, GROUPS[sys.argv[1]])))
