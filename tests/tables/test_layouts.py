"""Every layout answers the same questions, and a new one needs only its class and an entry."""

from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np
import pytest

from oq_nonergodic import InputError, adjustment_maps, read_table
from oq_nonergodic.interpolation import Stencil
from oq_nonergodic.io import hdf5
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.layouts import registry
from oq_nonergodic.tables.layouts.datasets import Dataset
from oq_nonergodic.tables.layouts.interface import SHAPE, Addends, StoredLayout
from oq_nonergodic.tables.lookup import look_up_points
from oq_nonergodic.tables.response.site_response import SiteResponse
from oq_nonergodic.tables.storage import write_table
from oq_nonergodic.tables.text.description import describe_table

FOLDER = Path(__file__).parents[1] / "formats"


def stored(name):
    return read_table(FOLDER / f"table_{name}.hdf5")


def near_the_site(table):
    lon, lat = table.sites.lon[0] + np.array([0.04, -0.07]), table.sites.lat[[0, 0]]
    return look_up_points(table, 0, table.imts[0], lon, lat, 5.6)


@pytest.mark.parametrize(
    "name", ["v1_imported", "v6_net", "v4_patches", "v2_spectra", "v5_anchored"]
)
def test_a_layout_agrees_with_the_groups_of_its_file(name):
    layout = stored(name).layout
    with h5py.File(FOLDER / f"table_{name}.hdf5") as file:
        assert (layout.converter is not None) == ("converter" in file)
        assert layout.divides_sigma == ("anchor" in file)
        assert layout.has_common_grid == ("parts" in file)
        assert layout.has_centred_draws == ("anchor" in file or "patches" in file)
        assert layout.has_components == ("components" in file or "adjustment" not in file)
        for key, dataset in layout.datasets().items():
            np.testing.assert_array_equal(dataset.values, file[key])
            if file.attrs["format_version"] > 2:  # version 2 calls the oscillators' axis "imt"
                assert dataset.axes == file[key].attrs["axes"]


def test_the_layout_follows_fields_that_a_program_replaces():
    table = stored("v6_net")
    before = near_the_site(table).realizations(0)
    doubled = replace(table, values=2 * table.values, mean=None)
    np.testing.assert_allclose(near_the_site(doubled).realizations(0), 2 * before)
    assert near_the_site(table).exact_moments(0) and not near_the_site(doubled).exact_moments(0)
    assert not replace(stored("v5_anchored"), anchor=None).layout.divides_sigma


def test_an_anchor_without_fourier_terms_is_refused_and_not_ignored():
    table = replace(stored("v6_net"), anchor=stored("v5_anchored").anchor)
    with pytest.raises(InputError, match="inconsistent: the anchor"):
        near_the_site(table)


def test_the_users_site_response_is_not_scaled_with_the_backbones_sigma():
    table = replace(stored("v5_anchored"), site_response=None)
    shape = len(table.imts), len(table.sites)
    own = np.linspace(-0.2, 0.2, table.realizations, dtype="f4")
    response = SiteResponse(np.full((*shape, 1, 1), 0.3), np.tile(own, (*shape, 1)))
    without, with_it = (
        replace(near_the_site(one), spread=np.full((1, 2), 0.5)).realizations(0)
        for one in (table, replace(table, site_response=response))
    )
    np.testing.assert_allclose(with_it - without, np.tile(0.3 + own, (2, 1)).T, atol=1e-6)


@dataclass(frozen=True)
class BySite(StoredLayout):
    """The same adjustment for every source, with axes (IMT, site, realization)."""

    grid: Grid
    draws: np.ndarray

    NAME = "by_site"
    has_components = False

    def look_up(self, ruptures):
        return Addends(Stencil.of_one(ruptures.site), self.draws[ruptures.imts])

    def only(self, component):
        raise NotImplementedError

    def table_fields(self):
        return {"values": self, "grid": self.grid}

    def describe(self):
        return "site terms"

    def datasets(self):
        return {"by_site": Dataset(self.draws, "imt, site, realization")}

    def settings(self):
        return {self.NAME: {"units": "ln"}}

    def checks(self, axes):
        return {SHAPE: self.draws.shape == (axes.imts, axes.sites, axes.realizations)}

    @classmethod
    def read(cls, file, settings, grid, sites, converter):
        return cls(grid, hdf5.get(file, "by_site"))


def test_a_new_layout_is_one_class_and_one_entry(tmp_path, monkeypatch):
    monkeypatch.setattr(registry, "LAYOUTS", (*registry.LAYOUTS, BySite))
    net = stored("v6_net")
    draws = np.linspace(0, 1, net.realizations)
    layout = BySite(net.grid, np.tile(draws, (len(net.imts), len(net.sites), 1)))
    write_table(net.with_layout(layout), tmp_path / "t.hdf5")
    table = read_table(tmp_path / "t.hdf5")
    maps = adjustment_maps(table, site=0)
    np.testing.assert_allclose(maps["adjustment"][0, 1, 2], draws, atol=1e-6)
    np.testing.assert_allclose(maps["mean"], 0.5)
    assert describe_table(table)["Grid"].startswith("site terms on ")
    with pytest.raises(InputError, match="the adjustments' shape"):
        write_table(net.with_layout(replace(layout, draws=draws)), tmp_path / "t.hdf5")
