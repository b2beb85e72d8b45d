"""Compare small jobs' curves between environments, and test the patches there: `make engines`."""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from itertools import repeat
from pathlib import Path

import numpy as np
from openquake import qa_tests_data

sys.path.insert(0, str(Path(__file__).parents[2]))
from oq_nonergodic import TableOptions, build_tables, convert, logic_tree
from tests.helpers import (
    ACTIVE,
    SITE_1,
    STABLE,
    characteristic,
    largest_difference,
    planes,
    write_job,
    write_tree,
    zero_table,
)

TOLERANCE = 1e-3
TESTS = Path(__file__).parents[1] / "engine"
STOCK, PLAIN, RUN = "oq run (stock)", "oq run", "oq-nonergodic run"
WAYS = {
    "gmpe_table": (STOCK, PLAIN),
    "one_site": (STOCK, RUN),
    "many_sites": (STOCK, PLAIN),
    "converted": (STOCK, RUN),
    "paths": (STOCK, PLAIN),
}
#: What classical curves do not show: the list of patches, simulations, chained jobs, and closest
#: points at many sites. Their slow tests are left out.
PATCH_TESTS = ("patches", "simulations", "starting", "test_closest_points.py")
#: All the tests of the fast path run on this engine too.
LATEST = "3.26.2"
#: Run in each environment: saves the latest calculation's rates.
READ = """
import glob, os, sys, numpy, oq_nonergodic
latest = max(glob.glob(os.environ["OQ_DATADIR"] + "/calc_*[0-9].hdf5"), key=os.path.getmtime)
numpy.save(sys.argv[1], oq_nonergodic.read_hazard(latest).rates)
"""


def gmpe_table_job(folder):
    """Write a job with two backbones that are tables themselves."""
    files = (Path(qa_tests_data.__file__).parent / "classical" / "case_18").glob("Wcrust_[lh]*")
    job = write_job(
        folder, ["point"], intensity_measure_types_and_levels='{"SA(1.0)": logscale(1e-3, 1, 9)}'
    )
    tables = [
        zero_table(folder / file.name, f'[GMPETable]\ngmpe_table = "{file}"', [SITE_1], ("SA(1)",))
        for file in sorted(files)
    ]
    logic_tree(tables, folder / "tree.xml")
    return job


def converted_job(folder):
    """Write a job of 200 and 100 branches, with a multi-fault source and converted components."""
    job = write_job(
        folder / "original",
        {ACTIVE: ["point", "multi"], STABLE: ["simple"]},
        intensity_measure_types_and_levels='{"PGA": logscale(1e-3, 2, 9)}',
        horiz_comp_to_geom_mean="true",
        quantiles="0.16 0.84",
    )
    two = [("BooreEtAl2014", 0.6), ("BindiEtAl2011", 0.4)]
    write_tree(job.parent, {ACTIVE: two, STABLE: [("AkkarEtAlRjb2014", 1)]})
    return convert(job, "france", folder / "converted", TableOptions(spacing=0.4))


def paths_job(folder):
    """Write a job whose two backbones have means of their own, in the patches layout."""
    levels = {"intensity_measure_types_and_levels": '{"PGA": logscale(1e-3, 2, 9)}'}
    job = write_job(folder / "for_paths", ["point", "simple"], reference_vs30_value=600, **levels)
    write_tree(job.parent, {ACTIVE: [("BooreEtAl2014", 0.6), ("AkkarEtAlRjb2014", 0.4)]})
    return convert(job, "new_zealand", folder / "paths", TableOptions(10))


def write_jobs(folder):
    yield paths_job(folder)
    yield gmpe_table_job(folder / "gmpe_table")
    yield converted_job(folder)
    fault = characteristic(planes((5.9, 43.3, 5.9, 44.0, 0, 15), (5.9, 44.0, 6.0, 44.2, 0, 15)))
    many = [(5.2 + 0.3 * i, 43.4 + 0.3 * j, SITE_1[2]) for i in range(4) for j in range(3)]
    for name, sites in (("one_site", [SITE_1]), ("many_sites", many)):
        positions = ", ".join(f"{lon:.4f} {lat:.4f}" for lon, lat, _ in sites)
        job = write_job(
            folder / name,
            {ACTIVE: ["point", "simple", fault], STABLE: ["area"]},
            sites=positions,
            pointsource_distance=1000,
        )
        build_tables(
            "france",
            sites,
            ["EAS(5)"],
            folder / name / "table.hdf5",
            TableOptions(10, max_distance=120),
        )
        logic_tree(folder / name / "table.hdf5", folder / name / "tree.xml", [ACTIVE, STABLE])
        yield job


def curves(environment, job, way):
    command, is_stock = way.split()[0], way.endswith("(stock)")
    home = job.parents[1] / environment.name
    (home / "oqdata").mkdir(parents=True, exist_ok=True)
    variables = os.environ | {"HOME": str(home), "OQ_DATADIR": str(home / "oqdata"), "CI": "true"}
    # With custom_tmp, engine 3.23 keeps a many-site job's rates outside the datastore.
    (home / "openquake.cfg").write_text(f"[directory]\ncustom_tmp = {home}\n")
    variables["OQ_CONFIG_FILE"] = str(home / "openquake.cfg")
    variables["OQ_NONERGODIC"] = "stock" if is_stock else ""
    ending = ["-o", "out"] if command == "oq-nonergodic" else []
    for program, *arguments in (
        [command, "run", job, *ending],
        ["python", "-c", READ, "rates.npy"],
    ):
        done = subprocess.run(
            [environment / "bin" / program, *arguments],
            cwd=home,
            env=variables,
            capture_output=True,
            text=True,
        )
        is_fast = "takes the fast path" in done.stderr
        if done.returncode or (program == command and is_fast == is_stock):
            sys.exit(f"{environment.name}: {program} failed\n{done.stderr[-3000:]}")
    return np.load(home / "rates.npy")


def passes_tests(environment, names, marks):
    tests = [TESTS / name for name in names]
    with tempfile.TemporaryDirectory() as folder:
        options = ["-q", "-m", marks, "-p", "no:cacheprovider", "--basetemp", folder]
        done = subprocess.run(
            [environment / "bin" / "pytest", *options, *tests], capture_output=True, text=True
        )
    print(
        environment.name, *names, done.stdout if done.returncode else done.stdout.splitlines()[-1]
    )
    return not done.returncode


def passes_check(environment):
    done = subprocess.run(
        [environment / "bin" / "oq-nonergodic", "check"], capture_output=True, text=True
    )
    lines = done.stdout.splitlines()
    is_clean = not done.returncode and lines[-1].startswith("PASSED. ")  # and with no caution
    shown = [line for line in lines if line.startswith(("Python", "PASSED"))] if is_clean else lines
    print(environment.name, *shown, sep="\n  ")
    return is_clean


def main(environments):
    worst = 0
    # The environments run side by side: each has a home of its own, and first compiles its engine.
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor() as pool:
        for job in write_jobs(Path(folder)):
            found = {}
            for way in WAYS[job.parent.name]:
                runs = pool.map(curves, environments, repeat(job), repeat(way))
                for environment, rates in zip(environments, runs, strict=True):
                    found[environment.name, way] = rates
            for (name, way), rates in found.items():
                difference = largest_difference(rates, next(iter(found.values())))
                print(
                    f"{job.parent.name:<11} {name:<13} {way:<18} largest "
                    f"difference {difference:.1e}"
                )
                worst = max(worst, difference)
        # `make test` runs them on the engine of this environment.
        others = [one for one in environments if not one.name.endswith(version("openquake.engine"))]
        (latest,) = [one for one in environments if one.name.endswith(LATEST)]
        passed = list(pool.map(passes_check, environments))
        fast = sorted(TESTS.glob("fast/test_*.py"))
        runs = [pool.submit(passes_tests, latest, [f"fast/{file.name}"], "") for file in fast]
        runs += [pool.submit(passes_tests, one, PATCH_TESTS, "not slow") for one in others]
        passed += [run.result() for run in runs]
    return worst > TOLERANCE or not all(passed)


if __name__ == "__main__":
    sys.exit(int(main([Path(name).resolve() for name in sys.argv[1:]])))
