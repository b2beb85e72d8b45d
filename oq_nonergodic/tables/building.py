"""Building a table from a model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError
from oq_nonergodic.io import hdf5
from oq_nonergodic.model import borrowing
from oq_nonergodic.model.model import Model
from oq_nonergodic.model.network import SYNTHETIC
from oq_nonergodic.tables import grid as grids
from oq_nonergodic.tables.drawing import NINE_WEIGHTS, draw_parts
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.options import NET, TableOptions
from oq_nonergodic.tables.parts import Parts
from oq_nonergodic.tables.sigma import SPLIT, Sigma, parse_sigma
from oq_nonergodic.tables.sites import Sites
from oq_nonergodic.tables.table import COMPONENT_STRIDE, COMPONENTS, Table
from oq_nonergodic.tables.world import World

SPACING = 0.1


def check_size(values: float) -> None:
    """Refuse a table of so many single-precision values that it would not load."""
    if 4 * values > 0.9 * hdf5.MAX_BYTES:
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
    return World.of(model, whole, sites, terms), windows


def _site_term(options: TableOptions) -> str:
    if options.known_site_term:
        return "known: mean {:g}, sd {:g}".format(*options.known_site_term)
    return "left in sigma" if options.aleatory_site_term else "sampled"


def _about(world: World, options: TableOptions) -> dict[str, Any]:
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
        "model": {"preset": model.structure.preset, "backbone": model.backbone} | model.provenance,
    }


def assemble(
    world: World,
    windows: Grid,
    parts: Parts,
    names: Sequence[str],
    sigma: Sigma,
    options: TableOptions,
) -> Table:
    """Return the table of some parts, as they are or formed into net grids."""
    model, count = world.model, parts.site.shape[-1]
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
        about=_about(world, options),
    )
    if parts.converter:
        table = replace(table, magnitudes=parts.converter.magnitudes)
    else:
        table = replace(table, covariates=parts.covariates)
    if options.layout_for(len(world.sites)) != NET:
        return table
    check_size(len(names) * len(world.sites) * windows.nodes * table.channels * count)
    coarse = windows.thinned(COMPONENT_STRIDE)
    components = np.array([parts.only(name).net(len(names), coarse) for name in COMPONENTS])
    return replace(
        table, grid=windows, values=parts.net(len(names), windows), components=components
    )


def site_specific_sd(model: Model, imt: str) -> float:
    """Return the prior sd of the site-specific term, or zero if the model has none."""
    return sum(
        model.fits[imt].values[term.sd] for term in model.structure.terms if term.site_specific
    )


def _sigma(model: Model, names: Sequence[str], options: TableOptions) -> tuple[Sigma, str]:
    if options.sigma is not None:
        return parse_sigma(options.sigma, tuple(names)), f"given: {options.sigma}"
    tau = np.array([model.fits[imt].tau for imt in names])
    site = [site_specific_sd(model, imt) * options.aleatory_site_term for imt in names]
    phi = np.hypot([model.fits[imt].phi for imt in names], site)
    return Sigma(
        SPLIT, np.array([6.0]), tau[:, None, None], phi[:, None, None]
    ), "the model's tau and phi"


def build_table(model: Model, sites: Sites, names: Sequence[str], options: TableOptions) -> Table:
    """Build a table of IMTs that the model has."""
    names = list(dict.fromkeys(model.find(imt) for imt in names))
    sigma, origin = _sigma(model, names, options)
    world, windows = lay_out(model, sites, len(names), options, SPACING)
    net = options.layout_for(len(sites)) == NET
    if net:
        channels, count = (
            len(world.covariates),
            9 if options.nine_branches else options.realizations,
        )
        check_size(len(names) * len(sites) * windows.nodes * channels * (count + channels + 1))
    drawn = draw_parts(world, names, options, windows if net else None)
    table = assemble(world, windows, drawn.parts, names, sigma, options)
    coherent = not options.independent_frequencies
    basis = {
        imt: {
            "support": round(borrowing.data_support(model, imt, coherent), 3),
            "records": data.count if (data := model.fits[imt].data) else 0,
            "informed_by": borrowing.donor_of(model, imt, coherent),
        }
        for imt in sorted(names, key=imts.frequency)
    }
    about = table.about | {"sigma": origin, "data": basis}
    return replace(
        table, strata=drawn.strata, mean=drawn.mean, covariance=drawn.covariance, about=about
    )
