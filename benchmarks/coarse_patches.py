"""What the coarser patches of a large map do to its hazard, with the same draws."""

from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

import oq_nonergodic
from benchmarks.measure import cost, latest_datastore
from benchmarks.national_map import map_job
from oq_nonergodic.building.patches.layout import patches_of
from oq_nonergodic.building.patches.resolution import SIDES_AWAY
from oq_nonergodic.tables.layouts.patches import PatchSamples
from oq_nonergodic.tables.storage import write_table
from oq_nonergodic.tables.table import Table

#: 21 sites, whose table has patches four of their sides away, and its means at every node.
_STRIDE, _OWN_PAIRS = 211, 200


def _coarsened(table: Table, of_deviations: float, of_means: float) -> Table:
    """Return the table in which each node reads the one that stands for its coarser patch."""

    def standing(sides_away: float) -> np.ndarray:
        patch, own_node = patches_of(table.grid, float(table.sites.lat.mean()), sides_away)
        return own_node[patch]

    fine = table.layout
    assert isinstance(fine, PatchSamples)
    patch, mean_patch = fine.patch[standing(of_deviations)], fine.mean_patch[standing(of_means)]
    return table.with_layout(replace(fine, patch=patch, mean_patch=mean_patch))


def _ln_motions(job: Path, table: Table) -> np.ndarray:
    """Run the job with a table. The axes are the statistic, and the sites, IMTs and poes."""
    write_table(table, job.with_name("table_new_zealand.hdf5"))
    cost(job.parent, "oq", "run", job.name)
    with h5py.File(latest_datastore()) as datastore:
        motions = datastore["hmaps-stats"][()].swapaxes(0, 1).reshape(3, -1)
    return np.log(np.where(motions > 0, motions, np.nan))


def coarse_patches(folder: Path, data: Path) -> None:
    """New Zealand's map at 475 and 2,475 years: ln of the motion, coarser less finer patches."""
    job = Path(oq_nonergodic.convert(map_job(folder, data, _STRIDE), "new_zealand", folder / "out"))
    job.with_name("conversion.sha256").unlink()
    table = oq_nonergodic.read_table(job.with_name("table_new_zealand.hdf5"))
    reference = _ln_motions(job, table)
    for pairs, (of_deviations, of_means) in SIDES_AWAY.items():
        if pairs > _OWN_PAIRS:
            change = _ln_motions(job, _coarsened(table, of_deviations, of_means[-1])) - reference
            frame = pd.DataFrame(change.T, columns=["mean", "16%", "84%"])
            figures = {"average": frame.mean(), "sd": frame.std(), "largest": frame.abs().max()}
            print(
                f"Up to {pairs} pairs of site and IMT\n{pd.DataFrame(figures).round(3)}", flush=True
            )
