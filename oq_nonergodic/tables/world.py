"""A model laid over a grid and some sites: which level of each term every node and site reads."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from oq_nonergodic.geometry import great_circle
from oq_nonergodic.model import covariates
from oq_nonergodic.model.model import Model
from oq_nonergodic.model.network import SYNTHETIC, Network, incidence, scale_rows
from oq_nonergodic.model.terms import CELL, CONSTANT, EVENT, SOURCE_REGION, STATION, Term
from oq_nonergodic.tables import stratification
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.parts import CellBox, Parts, node_quantities
from oq_nonergodic.tables.sites import Sites

_AT_SOURCE = (EVENT, SOURCE_REGION)


@dataclass(frozen=True)
class World:
    """The model's network, extended by the grid's nodes as events and the sites as stations.

    ``terms`` are those that the table samples, and ``stations`` the sites' identifiers.
    ``levels`` gives, by index, the level of each node or each site, and of each cell of ``box``.
    """

    model: Model
    grid: Grid
    sites: Sites
    terms: tuple[Term, ...]
    stations: np.ndarray
    box: CellBox | None
    network: Network
    levels: dict[str, np.ndarray]

    @classmethod
    def of(
        cls, model: Model, grid: Grid, sites: Sites, terms: tuple[Term, ...], match: np.ndarray
    ) -> "World":
        """``match`` gives the recording station that each site stands for, or -1."""
        structure, known = model.structure, model.network.levels(STATION).to_numpy()
        stations = np.array(
            [known[m] if m >= 0 else f"{SYNTHETIC}{i}" for i, m in enumerate(match)], object
        )
        box = CellBox.under(grid, structure.cell_size) if structure.has_cells else None
        world = cls(model, grid, sites, terms, stations, box, model.network, {})
        no_rays = replace(structure, terms=tuple(t for t in structure.terms if t.index != CELL))
        first_site, first_node = np.zeros(grid.nodes, int), np.zeros(len(sites), int)
        network, by_node = incidence(
            no_rays, model.network, world.records(first_site, np.arange(grid.nodes))
        )
        network, by_site = incidence(
            no_rays, network, world.records(np.arange(len(sites)), first_node)
        )
        levels = {
            index: (by_node if index in _AT_SOURCE else by_site)[index].indices for index in by_node
        }
        if box:
            network = network.with_labels(CELL, box.keys())
            levels[CELL] = network.levels(CELL).get_indexer(box.keys())
        return replace(world, network=network, levels=levels)

    def records(self, site: np.ndarray, node: np.ndarray) -> pd.DataFrame:
        """Return records of reference ruptures at nodes."""
        sites, (lon, lat) = self.sites, self.grid.position(site, node)
        columns = {
            "event_id": [f"{SYNTHETIC}{i}" for i in node],
            "event_lon": lon,
            "event_lat": lat,
        }
        columns |= {"station_id": self.stations[site], "vs30": sites.vs30[site]}
        columns |= {"station_lon": sites.lon[site], "station_lat": sites.lat[site]}
        epicentral = great_circle(lon, lat, sites.lon[site], sites.lat[site])
        return pd.DataFrame(columns | node_quantities(epicentral, stratification.MAGNITUDE))

    def channel_name(self, term: Term) -> str:
        """Return what a rupture multiplies a term by, or ONE if the site and the node fix it."""
        if term.index == CELL:
            return covariates.RAY_LENGTH
        fixed = set(covariates.needs(term.covariate)) <= {"vs30"}
        return covariates.ONE if fixed else term.covariate

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([covariates.ONE, *map(self.channel_name, self.terms)]))

    def channel(self, term: Term) -> int:
        return self.covariates.index(self.channel_name(term))

    def designs(
        self, site: np.ndarray, node: np.ndarray, by_channel: bool
    ) -> dict[Term, sparse.csr_array]:
        """Return the terms' designs for pairs: of their channels, or of the reference rupture."""
        records = self.records(site, node)
        if by_channel:
            records = records.assign(rrup=covariates.RAY_UNIT)
        _, matrices = incidence(self.model.structure, self.network, records)
        found = {}
        for term in self.terms:
            name = covariates.ONE if by_channel and self.channel(term) else term.covariate
            found[term] = scale_rows(
                matrices[term.index], covariates.evaluate(name, records, len(site))
            )
        return found

    def leading_designs(self, reach: float) -> dict[Term, sparse.csr_array]:
        """Return the designs of each site's adjustment averaged over nearby sources."""
        site, lon, lat, shares = stratification.nearby_sources(
            self.sites.lon, self.sites.lat, reach
        )
        node = self.grid.nearest(*self.grid.steps(site, lon, lat))
        average = sparse.csr_array((shares, (site, np.arange(len(site)))))
        return {term: average @ matrix for term, matrix in self.designs(site, node, False).items()}

    def nearby_stations(self) -> np.ndarray:
        """Return rows of (site, station) for the stations near a site, apart from its own."""
        pairs = self.model.network.stations_near(self.sites.lon, self.sites.lat)
        names = self.model.network.levels(STATION).to_numpy()[pairs[:, 1]]
        return pairs[names != self.stations[pairs[:, 0]]]

    def empty_parts(self, bands: int, realizations: int) -> Parts:
        at_source = tuple(
            dict.fromkeys(self.channel(t) for t in self.terms if t.index in _AT_SOURCE)
        )
        count, channels = len(self.sites), len(self.covariates)

        def zeros(*shape: int) -> np.ndarray:
            return np.zeros((bands, *shape, realizations), dtype=np.float32)

        return Parts(
            self.grid,
            self.sites,
            self.covariates,
            at_source,
            source=zeros(len(at_source), self.grid.nodes),
            site=zeros(count, channels),
            common=zeros(channels),
            shift=zeros(count),
            box=self.box,
            cells=zeros(len(self.levels[CELL]) if self.box else 0),
        )

    def deposit(self, parts: Parts, band: int, draws: Mapping[Term, np.ndarray]) -> None:
        """Add the terms' draws, with axes (level, realization), to one band of the parts."""
        for term in self.terms:
            channel, values = self.channel(term), draws[term][self.levels[term.index]]
            if term.index == CELL:
                parts.cells[band] += values
            elif term.index in _AT_SOURCE:
                parts.source[band, parts.source_channels.index(channel)] += values
            elif "vs30" in covariates.needs(term.covariate):
                slope = covariates.evaluate(
                    term.covariate, {"vs30": self.sites.vs30}, len(self.sites)
                )
                parts.site[band, :, channel] += slope[:, None] * values
            elif term.index != CONSTANT:
                parts.site[band, :, channel] += values
            else:
                parts.common[band, channel] += values[0]
