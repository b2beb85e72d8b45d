"""Step 1, lay out: the grid, the sites and the cells at which the terms are to be drawn."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic import notices
from oq_nonergodic.building.coefficients import Coefficients, rupture_covariate
from oq_nonergodic.building.plan import Plan
from oq_nonergodic.building.request.options import NET, PATCHES
from oq_nonergodic.errors import InputError
from oq_nonergodic.fitted.term_space.moments import Designs
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.hazard import stratification
from oq_nonergodic.io import hdf5
from oq_nonergodic.model import covariates, presets
from oq_nonergodic.model.network import SYNTHETIC, Network, incidence, scale_rows
from oq_nonergodic.model.terms import CELL, EVENT, SOURCE_REGION, STATION, Term
from oq_nonergodic.tables.grid import Grid, union, windows
from oq_nonergodic.tables.layouts.interface import COMPONENTS
from oq_nonergodic.tables.layouts.net import COMPONENT_STRIDE
from oq_nonergodic.tables.layouts.parts import CellBox
from oq_nonergodic.tables.layouts.terms import reference_rupture

#: The indices that a grid node fixes. The site fixes the others, apart from the cells.
AT_SOURCE = (EVENT, SOURCE_REGION)
_MOST_BYTES, _BYTES_PER_VALUE = 0.9 * hdf5.MAX_BYTES, 4


@dataclass(frozen=True)
class SimulationDomain:
    """Where a table's terms are drawn.

    ``network`` is the model's, with a new event at each node of the grid and a new station at each
    site. ``site_grids`` has a grid around each site, ``grid`` is their union, and ``box`` holds the
    attenuation cells under that. ``levels`` gives the position in the network of each node, site or
    cell, by what a term varies with. ``is_net`` says that the table will store a net grid for each
    site.
    """

    plan: Plan
    grid: Grid
    site_grids: Grid
    box: CellBox | None
    network: Network
    levels: dict[str, np.ndarray]
    is_net: bool

    @cached_property
    def covariates(self) -> tuple[str, ...]:
        """What a rupture multiplies the terms by, apart from any weight with which they fade."""
        return tuple(dict.fromkeys([covariates.ONE, *map(rupture_covariate, self.plan.terms)]))

    def coefficient_of(self, term: Term) -> int:
        """Return the position of a term's covariate among `covariates`."""
        return self.covariates.index(rupture_covariate(term))

    @cached_property
    def coefficients(self) -> Coefficients:
        """The coefficients of the net and the parts layouts, whose covariates hold that weight."""
        return Coefficients.of(self.plan)

    def coefficient_designs(self, site: np.ndarray, node: np.ndarray) -> Designs:
        """Return the design of each term in its coefficient, by pair of site and node."""
        records = reference_records(self.plan, self.grid, site, node).assign(
            rrup=covariates.RAY_UNIT
        )
        # What a rupture will supply is left out. A covariate that the site fixes is applied now.
        applied_now = {
            term: term.covariate if rupture_covariate(term) == covariates.ONE else covariates.ONE
            for term in self.plan.terms
        }
        return self._designs(records, applied_now)

    def near_site_designs(self) -> Designs:
        """Return the designs of each site's adjustment, averaged over the sources near it.

        They are at the stratification's magnitude, but do not yet fade the constants.
        """
        sites = self.plan.sites
        sources = stratification.nearby_sources(
            sites.lon, sites.lat, self.plan.options.max_distance
        )
        node = self.grid.nearest_node(sources.site, sources.lon, sources.lat)
        records = reference_records(self.plan, self.grid, sources.site, node)
        designs = self._designs(records, {term: term.covariate for term in self.plan.terms})
        average = sparse.csr_array((sources.weight, (sources.site, np.arange(len(node)))))
        return {term: average @ design for term, design in designs.items()}

    def _designs(self, records: pd.DataFrame, covariate_of: dict[Term, str]) -> Designs:
        _, matrices = incidence(self.plan.model.structure, self.network, records)
        return {
            term: scale_rows(matrices[term.index], covariates.evaluate(name, records, len(records)))
            for term, name in covariate_of.items()
        }


def lay_out(plan: Plan) -> SimulationDomain:
    """Return the domain of a table, having checked that the table is not too large."""
    structure = plan.model.structure
    site_grids = windows(plan.sites, plan.radius, plan.spacing)
    grid = union(site_grids)
    if plan.layout != PATCHES:  # whose size depends on the patches that are chosen
        check_size(_sampled_bytes(plan, grid))
    network, levels = _with_nodes_and_sites(plan, grid)
    box = CellBox.under(grid, structure.cell_size) if structure.has_cells else None
    if box:
        network = network.with_labels(CELL, box.keys())
        levels[CELL] = network.levels(CELL).get_indexer(box.keys())
    is_net = plan.layout == NET and _net_grids_fit(plan, site_grids)
    return SimulationDomain(plan, grid, site_grids, box, network, levels, is_net)


def reference_records(plan: Plan, grid: Grid, site: np.ndarray, node: np.ndarray) -> pd.DataFrame:
    """Return a record for each pair of site and node, from a point rupture under that node.

    A site that stands for a recording station has that station's name, and so takes its terms.
    """
    sites, known = plan.sites, plan.model.network.levels(STATION).to_numpy()
    identifiers = [
        known[station] if station >= 0 else f"{SYNTHETIC}{number}"
        for number, station in enumerate(plan.stations)
    ]
    lon, lat = grid.position(site, node)
    columns = {
        "event_id": [f"{SYNTHETIC}{number}" for number in node],
        "event_lon": lon,
        "event_lat": lat,
        "station_id": np.array(identifiers, dtype=object)[site],
        "station_lon": sites.lon[site],
        "station_lat": sites.lat[site],
        "vs30": sites.vs30[site],
    }
    epicentral = great_circle(lon, lat, sites.lon[site], sites.lat[site])
    return pd.DataFrame(columns | reference_rupture(epicentral, stratification.MAGNITUDE))


def _with_nodes_and_sites(plan: Plan, grid: Grid) -> tuple[Network, dict[str, np.ndarray]]:
    """Extend the model's network, and return the level of each node or site by index."""
    structure, site_count = plan.model.structure, len(plan.sites)
    placed = *structure.terms, presets.BETWEEN_EVENT, presets.SITE_SPECIFIC  # in any model
    no_rays = replace(structure, terms=tuple(term for term in placed if term.index != CELL))
    every_node = reference_records(plan, grid, np.zeros(grid.nodes, int), np.arange(grid.nodes))
    every_site = reference_records(plan, grid, np.arange(site_count), np.zeros(site_count, int))
    network, by_node = incidence(no_rays, plan.model.network, every_node)
    network, by_site = incidence(no_rays, network, every_site)
    levels = {}
    for index in by_node:
        one_level_per_row = by_node[index] if index in AT_SOURCE else by_site[index]
        levels[index] = one_level_per_row.indices
    return network, levels


def _sampled_bytes(plan: Plan, grid: Grid) -> float:
    structure = plan.model.structure
    cells_per_node = (grid.lon_step / structure.cell_size) ** 2 if structure.has_cells else 0
    fields = max(1, sum(term.index == EVENT for term in plan.terms))
    per_site = 1 + len(Coefficients.of(plan).covariates)  # with the stratification's shift
    levels = grid.nodes * (fields + cells_per_node) + per_site * len(plan.sites)
    return _BYTES_PER_VALUE * plan.most_imts_held * plan.realizations * levels


def _net_grids_fit(plan: Plan, site_grids: Grid) -> bool:
    """Tell whether net grids would fit in a file. If not, warn, or refuse where they are needed."""
    coefficients = len(Coefficients.of(plan).covariates)
    with_components = plan.realizations * (1 + len(COMPONENTS) / COMPONENT_STRIDE**2)
    means_and_covariance = 1 + len(COMPONENTS) + coefficients
    per_node = coefficients * (with_components + means_and_covariance)
    size = _BYTES_PER_VALUE * len(plan.imts) * len(plan.sites) * site_grids.nodes * per_node
    if plan.options.nine_branches:  # they need the exact moments, which only net grids have
        check_size(size)
    if size > _MOST_BYTES and plan.insists_on_net:
        raise InputError(
            f"--layout net would take {size / 1e9:.1f} GB; the limit is {_MOST_BYTES / 1e9:g} GB. "
            "Drop it, or ask for fewer IMTs, sites or realizations."
        )
    if size > _MOST_BYTES:
        notices.warn(
            "net-too-large",
            f"Net grids would take {size / 1e9:.1f} GB, so the table keeps its parts.",
        )
    return size <= _MOST_BYTES


def check_size(size: float) -> None:
    """Refuse a table of so many bytes that it would not load."""
    if size > _MOST_BYTES:
        raise InputError(
            f"The table would take {size / 1e9:.1f} GB; the limit is {_MOST_BYTES / 1e9:g} GB. "
            "Ask for fewer IMTs, sites or realizations, a larger --spacing or a smaller "
            "--max-distance."
        )
