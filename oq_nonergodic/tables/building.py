"""Building a table from a model."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError
from oq_nonergodic.io import hdf5
from oq_nonergodic.model import borrowing, diagnostics
from oq_nonergodic.model.correction import rows_for
from oq_nonergodic.model.model import Model
from oq_nonergodic.model.network import SYNTHETIC
from oq_nonergodic.tables import grid as grids
from oq_nonergodic.tables.drawing import NINE_WEIGHTS, Drawn, draw_parts
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.options import NET, TableOptions
from oq_nonergodic.tables.sigma import SPLIT, Sigma, parse_sigma, site_term_remark
from oq_nonergodic.tables.sites import Sites
from oq_nonergodic.tables.stations import stations_of
from oq_nonergodic.tables.table import COMPONENT_STRIDE, COMPONENTS, Table
from oq_nonergodic.tables.world import World

SPACING = 0.1
_MOST_VALUES = 0.9 * hdf5.MAX_BYTES / 4
log = logging.getLogger(__name__)


def check_size(values: float) -> None:
    """Refuse a table of so many single-precision values that it would not load."""
    if values > _MOST_VALUES:
        raise InputError(
            f"The table would take {4 * values / 1e9:.1f} GB; the limit is "
            f"{0.9 * hdf5.MAX_BYTES / 1e9:g} GB. "
            "Ask for fewer IMTs, sites or realizations, a larger --spacing or a smaller "
            "--max-distance."
        )


def lay_out(
    model: Model, sites: Sites, bands: int, options: TableOptions, spacing: float
) -> tuple[World, Grid]:
    """Return the world that holds all the sites, and each site's own grid."""
    windows = grids.windows(sites, options.radius_for(len(sites)), options.spacing or spacing)
    whole, structure = grids.union(windows), model.structure
    terms = tuple(
        t for t in structure.repeatable if options.samples_site_term or not t.site_specific
    )
    if not terms:
        raise InputError("The model has only a site-specific term, which these options remove.")
    cells = structure.has_cells * whole.nodes * (whole.lon_step / structure.cell_size) ** 2
    fields = max(1, sum(term.index == "event" for term in terms))
    check_size(bands * options.realizations * (whole.nodes * fields + cells + 2 * len(sites)))
    return World.of(
        model, whole, sites, terms, stations_of(model.network, sites, options.stations)
    ), windows


def _site_term(options: TableOptions) -> str:
    if options.known_site_term:
        return "known: mean {:g}, sd {:g}".format(*options.known_site_term)
    return "left in sigma" if options.aleatory_site_term else "sampled"


def _about(world: World, drawn: Drawn, options: TableOptions) -> dict[str, Any]:
    model = world.model
    return {
        "seed": options.seed,
        "site_term": _site_term(options),
        "max_distance": options.max_distance,
        "branches": "nine-point quadrature" if options.nine_branches else "posterior draws",
        "coherent_across_frequency": not options.independent_frequencies,
        "stations": {
            str(i): name for i, name in enumerate(world.stations) if not name.startswith(SYNTHETIC)
        },
        "nearby_stations": drawn.nearby,
        "follows_ruptures": True,
        "model_warnings": diagnostics.overlap_warnings(model),
        "model": {"preset": model.structure.preset, "backbone": model.backbone} | model.provenance,
    }


def assemble(
    world: World, drawn: Drawn, names: Sequence[str], sigma: Sigma, options: TableOptions
) -> Table:
    """Return the table that holds drawn parts as they are."""
    model, parts = world.model, drawn.parts
    count = parts.site.shape[-1]
    table = Table(
        tuple(names),
        world.sites,
        world.grid,
        parts,
        NINE_WEIGHTS if options.nine_branches else np.full(count, 1 / count),
        sigma,
        model.backbone,
        options.lookup_for(len(world.sites)),
        remainder_in_sigma=options.nine_branches,
        places={
            index: frame[["lon", "lat"]].to_numpy() for index, frame in model.network.places.items()
        },
        about=_about(world, drawn, options),
    )
    if parts.converter:
        return replace(table, magnitudes=parts.converter.magnitudes)
    return replace(table, covariates=parts.covariates)


def _as_net(table: Table, drawn: Drawn, windows: Grid) -> Table:
    """Form a table's parts into a grid for each site."""
    parts, count, coarse = drawn.parts, len(table.imts), windows.thinned(COMPONENT_STRIDE)
    return replace(
        table,
        grid=windows,
        values=parts.net(count, windows),
        components=np.array([parts.only(name).net(count, coarse) for name in COMPONENTS]),
        mean=drawn.mean,
        covariance=drawn.covariance,
    )


def _takes_net_layout(world: World, windows: Grid, imt_count: int, options: TableOptions) -> bool:
    if options.layout_for(len(world.sites)) != NET:
        return False
    channels, count = len(world.covariates), 9 if options.nine_branches else options.realizations
    per_channel = count * (1 + len(COMPONENTS) / COMPONENT_STRIDE**2) + channels + 1
    values = imt_count * len(world.sites) * windows.nodes * channels * per_channel
    if options.nine_branches:
        check_size(values)
    elif values > _MOST_VALUES:
        log.warning("Net grids would take %.1f GB, so the table keeps its parts.", 4 * values / 1e9)
    return values <= _MOST_VALUES


def site_specific_sd(model: Model, imt: str) -> float:
    """Return the prior sd of the site-specific term, or zero if the model has none."""
    return sum(
        model.fits[imt].values[term.sd] for term in model.structure.terms if term.site_specific
    )


def _sigma(model: Model, names: Sequence[str], options: TableOptions) -> tuple[Sigma, str]:
    if options.sigma is None:
        tau, phi = (
            np.array([[[getattr(model.fits[imt], part)]] for imt in names])
            for part in ("tau", "phi")
        )
        sigma, origin = Sigma(SPLIT, np.array([6.0]), tau, phi), "the model's tau and phi"
    else:
        sigma, origin = parse_sigma(options.sigma, tuple(names)), f"given: {options.sigma}"
    if options.aleatory_site_term:
        site = np.array([[[site_specific_sd(model, imt)]] for imt in names])
        return sigma.with_site_term(site), origin + site_term_remark(sigma)
    return sigma, origin


def _basis(model: Model, imt: str, drawn: Drawn, coherent: bool) -> dict[str, Any]:
    """Say which data an IMT rests on, and how far."""
    support = borrowing.data_support(model, imt, coherent, drawn.variance_left[imt])
    basis: dict[str, Any] = {
        "support": round(support, 3),
        "records": model.records_at(imt),
        "informed_by": borrowing.donor_of(model, imt, coherent),
    }
    if model.added and not model.fits[imt].data:
        rows = rows_for(model, imt, coherent)
        basis["added"] = {name: round(model.added.count[rows[name]].sum()) for name in rows}
    return basis


def build_table(model: Model, sites: Sites, names: Sequence[str], options: TableOptions) -> Table:
    """Build a table of IMTs that the model has."""
    names = list(dict.fromkeys(model.find(imt) for imt in names))
    sigma, origin = _sigma(model, names, options)
    world, windows = lay_out(model, sites, len(names), options, SPACING)
    net = _takes_net_layout(world, windows, len(names), options)
    drawn = draw_parts(world, names, options, windows if net else None)
    table = assemble(world, drawn, names, sigma, options)
    coherent = not options.independent_frequencies
    basis = {imt: _basis(model, imt, drawn, coherent) for imt in sorted(names, key=imts.frequency)}
    table = replace(
        table, strata=drawn.strata, about=table.about | {"sigma": origin, "data": basis}
    )
    return _as_net(table, drawn, windows) if net else table
