"""Run every command on seeded inputs, in the current folder. `compare.py` starts this.

It reaches the package only through its command line, so that it works with any revision.
"""

import contextlib
import io
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from oq_nonergodic.cli import main

ROOT = Path(__file__).parents[2]
sys.path.append(str(ROOT / "tests"))
import synthetic  # noqa: E402

SITE = "--site 5.7664 43.6748 2100"
NEAR = "--max-distance 60 --realizations 30"
NINE = f"{SITE} --max-distance 60 --nine-branches"
FRANCE = f"tables --model france {SITE} {NEAR}"
SPECTRA = "--imt PGA --imt SA(1) --backbone AbrahamsonEtAl2014 --magnitude-range 4 7.5"
REGIONS = "--source-regions regions.geojson --site-regions regions.geojson"
EAS = "--backbone BaylessAbrahamson2018"
KOTHA = "kotha/synthetic_flatfile.csv --backbone KothaEtAl2020"
HAZ45 = " ".join(f"verification/points_gr/haz45/adj_M{mag}.txt" for mag in "5678")
IMPORT = f"import-haz45 {HAZ45} --magnitudes 5 6 7 8 --imt SA(0.2) --backbone AbrahamsonEtAl2014"
FITS = f"""
fit spectra.csv {EAS} -o sung.hdf5
fit spectra.csv {EAS} --imt EAS(5) --two-step -o two_step.hdf5
fit spectra.csv {EAS} --imt EAS(1) --imt EAS(5) --preset landwehr -o landwehr.hdf5
fit spectra.csv {EAS} --imt EAS(1) --imt EAS(5) --preset kotha {REGIONS} -o regional.hdf5
fit spectra.csv --backbone SungAbrahamson2020 --imt EAS(5) --hyperparameters france -o held.hdf5
fit spectra.csv {EAS} --imt EAS(5) --two-step --hyperparameters france --without anelastic -o h.hdf5
fit {KOTHA} --preset landwehr --without event station --set rake=0 -o psa.hdf5
fit untidy.csv {EAS} --without cells --repeats first -o untidy.hdf5
update france update/synthetic_recordings.csv -o updated.hdf5
update france later.csv --imt EAS(1) --imt EAS(2) --imt EAS(5) -o added.hdf5
update sung.hdf5 later.csv --imt EAS(2) -o sung_updated.hdf5
predict added.hdf5 spectra.csv --imt EAS(3) -o added.csv
predict two_step.hdf5 untidy.csv --imt EAS(5) -o two_step.csv
predict regional.hdf5 later.csv --imt EAS(1) -o regional.csv
validate spectra.csv {EAS} --imt EAS(5) --folds 2 --splits 2 -o by_event
validate {KOTHA} --imt PGA --without cells --by station --folds 2 -o by_station
"""
TABLES = f"""
tables --model france {SITE} --imt EAS(5) --imt EAS(1) -o net.hdf5
{FRANCE} --imt EAS(5) --imt EAS(1) --layout parts --lookup hypocentre -o parts.hdf5
{FRANCE} --imt EAS(5) --imt EAS(0.5) --known-site-term 0.1 0.2 --seed 7 -o known.hdf5
{FRANCE} --imt EAS(5) --aleatory-site-term --sigma 5:0.6,6.5:0.5 -o aleatory.hdf5
{FRANCE} --imt EAS(5) --aleatory-site-term --sigma backbone {EAS} -o backbone.hdf5
{FRANCE} --imt EAS(5) --imt EAS(2) --independent-frequencies --spacing 0.2 -o independent.hdf5
tables --model france --station OGMA --imt EAS(5) --max-distance 40 --realizations 5 -o ogma.hdf5
tables --model france --site 5.535 45.775 750 --imt EAS(5) --imt EAS(4) {NEAR} -o nearby.hdf5
tables --model france --sites many.ini --imt EAS(5) --imt EAS(1) {NEAR} -o many.hdf5
{FRANCE} {SPECTRA} -o spectra.hdf5
{FRANCE} {SPECTRA} --aleatory-site-term -o spectra_aleatory.hdf5
{FRANCE} {SPECTRA} --aleatory-site-term --sigma published -o spectra_published.hdf5
tables --model california --site -122.3 37.9 400 {NEAR} {SPECTRA} --spectral-shape BA18 -o ca.hdf5
tables --model sung.hdf5 {SITE} {NEAR} {SPECTRA} --psa-residuals psa.csv -o shifted.hdf5
tables --model landwehr.hdf5 {SITE} {NEAR} {SPECTRA} --sigma 0.5 -o landwehr_spectra.hdf5
tables --model psa.hdf5 {SITE} {NEAR} --imt PGA --imt SA(1) -o psa_table.hdf5
tables --model two_step.hdf5 {SITE} {NEAR} --imt EAS(5) -o two_step_table.hdf5
tables --model regional.hdf5 {NINE} --imt EAS(5) --imt EAS(1) -o nine.hdf5
tables --model added.hdf5 {SITE} {NEAR} --imt EAS(5) --imt EAS(3) --imt EAS(1) -o added_table.hdf5
tables --model added.hdf5 {SITE} {NEAR} {SPECTRA} -o added_spectra.hdf5
{IMPORT} --sigma ASK14 --shift 0.1 -o imported.hdf5
export-haz45 imported.hdf5 -o exported
export-haz45 spectra.hdf5 --imt PGA --magnitudes 4 5 6 7 -o exported_spectra
{FRANCE} --imt PGA -o refused.hdf5
{FRANCE} --imt PGA --imt EAS(5) --backbone AbrahamsonEtAl2014 -o refused.hdf5
{FRANCE} --imt EAS(5) --spectral-shape BA18 -o refused.hdf5
{FRANCE} --imt EAS(50) -o refused.hdf5
tables --model france {NINE} --imt EAS(5) -o refused.hdf5
{FRANCE} --imt EAS(5) --sigma published -o refused.hdf5
tables --model france {NINE} {SPECTRA} -o refused.hdf5
{FRANCE} {SPECTRA} --imt SA(20) -o refused.hdf5
"""
DESCRIBED = "france sung two_step regional added net many nearby shifted added_table nine imported"
#: By table: the job that reads it, the options of its tree, and those of its run.
RUNS = {
    "net": ("one.ini", "", ""),
    "parts": ("one.ini", "--marginal", ""),
    "nine": ("one.ini", "", ""),
    "added_table": ("one.ini", "--mixture", "--no-fast"),
    "many": ("many.ini", "", ""),
    "landwehr_spectra": ("spectra.ini", "", ""),
    "psa_table": ("spectra.ini", "", "--return-periods 100 1000"),
}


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
    untidy = pd.concat([rows, rows[:3]]).filter(regex=r"^(?!residual)|\(5\)").reset_index(drop=True)
    untidy.loc[[5, 9, 20], ["vs30", "rrup"]] = [[np.nan, 20], [400, 900], [-5, 30]]
    untidy.to_csv("untidy.csv", index=False, sep=";", decimal=",")
    synthetic.quadrants(Path("regions.geojson"))


def write_jobs():
    for example in ("france", "kotha", "update", "verification"):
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


def commands():
    yield from filter(None, (FITS + TABLES).splitlines())
    for name in DESCRIBED.split():
        yield f"info {name}" + ("" if name == "france" else ".hdf5")
    for table, (job, tree_options, run_options) in RUNS.items():
        yield f"logic-tree {table}.hdf5 {tree_options} -o tree.xml"
        yield f"run {job} {run_options} -o run_{table}"
    yield "report run_net run_nine --weights 0.3 0.7 -o combined"


def screen_of(command):
    """Return a command's exit status, its answer, and its warnings and errors."""
    output, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        status = main(shlex.split(command))
    assert (status != 0) == ("refused" in command), f"{command}\n{errors.getvalue()}"
    messages = [x for x in errors.getvalue().splitlines() if x.startswith(("warning:", "error:"))]
    return "\n".join([f"$ {command}", f"status {status}", *messages, output.getvalue()])


if __name__ == "__main__":
    write_flatfiles()
    write_jobs()
    Path("screen.txt").write_text("\n".join(map(screen_of, commands())))
