"""The split of the epistemic spread: its sd given the site terms, and the tables that it covers."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import oq_nonergodic
from oq_nonergodic import TableOptions, build_tables, read_hazard
from oq_nonergodic.engine.datastore.ruptures import backbone_of
from oq_nonergodic.engine.gsim.cache import open_table
from oq_nonergodic.hazard.shares import spread_shares
from oq_nonergodic.tables.storage import write_table
from tests.helpers import ACTIVE, SITE_1, STABLE, make_table, our_branch, write_job, write_tree
from tests.io.test_formats import FOLDER

COLUMNS = [*pd.read_csv(FOLDER / "result_v1" / "spread.csv")]
#: Four equally likely draws of two independent variables, each with mean 0 and variance 1.
FIRST, SECOND = np.array([1.0, 1, -1, -1]), np.array([1.0, -1, 1, -1])


def with_terms(path, site, source):
    """Return a stored result whose table has these draws of the two terms, at every node."""
    hazard = read_hazard(FOLDER / "result_v1")
    table = hazard.tables[0].table

    def everywhere(draws, like):
        values = np.zeros((*like.shape[:-1], len(draws)), np.float32)
        values[..., 0, :] = draws
        return values

    components = [everywhere(draws, table.components[0]) for draws in (0 * site, site)]
    changed = {"values": everywhere(site + source, table.values), "weights": np.full(4, 0.25)}
    write_table(replace(table, components=np.array(components), strata=None, **changed), path)
    return replace(hazard, tables=(open_table(str(path)),))


@pytest.mark.parametrize(
    ("site_sd", "source_sd", "rho"), [(0.2, 0.3, -0.8), (0.3, 0.2, 0), (0.2, 0.3, 0.5), (0, 0.3, 0)]
)
def test_the_sd_given_the_site_terms_is_a_gaussian_conditional(site_sd, source_sd, rho, tmp_path):
    source = source_sd * (rho * FIRST + np.sqrt(1 - rho**2) * SECOND)
    hazard = with_terms(tmp_path / "t.hdf5", site_sd * FIRST, source)
    rows, left_out = spread_shares(hazard, np.array([[0.01]]), backbone_of)
    total = np.sqrt(site_sd**2 + source_sd**2 + 2 * rho * site_sd * source_sd)
    expected = [[total, source_sd * np.sqrt(1 - rho**2)]]
    np.testing.assert_allclose(rows[["sd", "sd_with_known_site"]], expected, rtol=1e-5)
    assert list(rows) == COLUMNS and not left_out


def test_a_site_whose_levels_miss_the_return_period_is_named():
    rows, (sentence,) = spread_shares(
        read_hazard(FOLDER / "result_v1"), np.array([[np.nan]]), backbone_of
    )
    assert rows.empty and sentence.startswith("t.hdf5 is left out for EAS(5) at site 0")


@pytest.mark.slow
def test_every_table_of_a_job_has_its_rows_or_is_named(tmp_path):
    model = FOLDER / "model_v4_tapered.hdf5"
    for seed, name in enumerate(("first", "second", "marginal")):
        options = TableOptions(realizations=4, seed=seed, spacing=0.5)
        build_tables(model, [SITE_1], ["EAS(5)"], tmp_path / f"{name}.hdf5", options)
    make_table(tmp_path / "imported.hdf5", lambda lon, lat, k, mag: 0.1 * k, 4)

    def realizations(name):
        return [(our_branch(k, f"{name}.hdf5"), 1 / 8) for k in range(4)]

    marginal = [(our_branch("marginal", "marginal.hdf5"), 0.5)]
    first_region = realizations("first") + realizations("imported")
    write_tree(tmp_path, {ACTIVE: first_region, STABLE: realizations("second") + marginal})
    job = write_job(tmp_path, {ACTIVE: ["point"], STABLE: ["area"]})
    oq_nonergodic.run(job, tmp_path / "out", quiet=True)
    spread = pd.read_csv(tmp_path / "out" / "spread.csv")
    assert list(spread) == COLUMNS and (spread.sd_with_known_site < spread.sd).all()
    assert sorted(spread.table) == ["first.hdf5", "marginal.hdf5", "second.hdf5"]
    page = (tmp_path / "out" / "report.html").read_text()
    assert page.count("is left out") == 1 and "imported.hdf5 is left out" in page
