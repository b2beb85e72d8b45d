"""A site's adjustments as labelled maps."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.errors import InputError
from oq_nonergodic.geometry import great_circle
from oq_nonergodic.io.files import PathLike, as_list
from oq_nonergodic.python_terms import public
from oq_nonergodic.tables.layouts.terms import REFERENCE_DEPTH, reference_rupture
from oq_nonergodic.tables.lookup import look_up_points
from oq_nonergodic.tables.storage import as_table
from oq_nonergodic.tables.table import Table

if TYPE_CHECKING:
    import xarray

_MAP, _LN = ("imt", "lat", "lon"), {"units": "ln units"}


@public
def adjustment_maps(
    table: Table | PathLike,
    imts: str | Sequence[str] | None = None,
    *,
    site: int | tuple[float, ...] | None = None,
    magnitude: float | None = None,
) -> "xarray.Dataset":
    """Return what a table adds to the backbone's ln median at one site, by source position.

    Each value is the one that a job takes for a strike-slip point rupture 10 km under the node.
    Where a term scales with distance or mechanism, another rupture there gets another value.

    Site terms that depend on the level of shaking are not in the maps, which are then those of the
    rock. A warning says so, as does the attribute ``on_rock``. A table of a site term alone has no
    maps, and is refused.

    Parameters
    ----------
    table : Table, str or path
        A table in any layout, or its file.
    imts : str or sequence of str, optional
        By default, all the table's.
    site : int or tuple of float, optional
        Its position in the table from 0, or its longitude and latitude in degrees. Where several
        sites share those, add its Vs30 in m/s. A table of one site needs none.
    magnitude : float, optional
        The ruptures' moment magnitude. By default 6, or the nearest that the table covers.

    Returns
    -------
    xarray.Dataset
        ``adjustment`` by ``imt``, ``lat``, ``lon`` and ``realization``, and its epistemic ``mean``
        and ``sd``, all in ln units. Those two are the marginal branch's; the attribute
        ``moments`` says whether they are "exact" or "sampled" from the realizations. The
        coordinates also hold each realization's ``weight`` and each node's ``rrup`` in km. Across
        the antimeridian, ``lon`` runs on from the site's own, past 180 or -180 degrees.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> maps = nonergodic.adjustment_maps("site1.hdf5", "EAS(5)")
    >>> dict(maps["adjustment"].sizes)
    {'imt': 1, 'lat': 57, 'lon': 79, 'realization': 100}
    >>> node = maps.sel(imt="EAS(5)").sel(lon=6.0, lat=44.0, method="nearest")
    >>> print(f"{node['mean']:.2f} ± {node['sd']:.2f}, at {node['rrup']:.0f} km")
    -0.03 ± 0.59, at 42 km
    >>> image = maps["mean"].sel(imt="EAS(5)").plot()
    """
    table = as_table(table)
    _check_mappable(table)
    wanted = table.imts if imts is None else as_list(imts)
    names = list(dict.fromkeys(table.imts[table.find(imt)] for imt in wanted))
    position = _site_position(table, site)
    magnitude = table.typical_magnitude if magnitude is None else magnitude
    if not 0 < magnitude < 11:
        raise InputError(f"The magnitude is {magnitude:g}. Give a moment magnitude, such as 6.")
    return _dataset(table, names, position, magnitude)


def _check_mappable(table: Table) -> None:
    if table.is_site_only:
        raise InputError(
            f"{table.name} has a site term alone, which is the same wherever a rupture lies, so it "
            "has no maps. `info` describes the term, and `variance_budget` gives its spread."
        )
    if table.is_nonlinear:
        notices.warn(
            "maps-on-rock",
            "These adjustments are those of the rock. The site terms depend on the level of "
            "shaking, and are not in them.",
            table.name,
        )


def _site_position(table: Table, site: int | tuple[float, ...] | None) -> int:
    count, given = len(table.sites), np.asarray(site)
    if site is None and count == 1:
        return 0
    if given.shape == () and given.dtype.kind in "iu" and 0 <= given < count:
        return int(given)
    are_numbers = given.dtype.kind in "iuf" and np.isfinite(given).all()
    if are_numbers and given.shape == (2,):
        return int(table.sites.match(given[:1], given[1:], table.name)[0])
    if are_numbers and given.shape == (3,):
        return int(table.sites.find(given[:1], given[1:2], given[2:], table.name)[0])
    raise InputError(
        f"Choose a site of {table.name}: a number from 0 to {count - 1}, or its (lon, lat) or "
        f"(lon, lat, vs30). The site given is {site!r}."
    )


def _dataset(table: Table, names: list[str], site: int, magnitude: float) -> "xarray.Dataset":
    try:
        import xarray
    except ImportError:
        raise InputError("adjustment_maps needs xarray. Run `pip install xarray`.") from None

    grid, sites = table.window(site), table.sites
    lon, lat = np.meshgrid(grid.lons(0), grid.lats(0))
    adjustment = np.empty((len(names), *lon.shape, table.realizations), dtype=np.float32)
    mean, variance = np.empty((2, len(names), *lon.shape))
    are_exact = False
    for row, imt in enumerate(names):
        lookup = look_up_points(table, site, imt, lon.ravel(), lat.ravel(), magnitude)
        mean[row].flat, variance[row].flat = lookup.moments(0)
        are_exact = lookup.exact_moments(0) is not None
        for realization in range(table.realizations):
            values, _ = lookup.branch(0, realization)
            adjustment[row, :, :, realization] = values.reshape(lon.shape)
    epicentral = great_circle(lon, lat, sites.lon[site], sites.lat[site])
    return xarray.Dataset(
        data_vars={
            "adjustment": ((*_MAP, "realization"), adjustment, _LN),
            "mean": (_MAP, mean, _LN),
            "sd": (_MAP, np.sqrt(variance), _LN),
        },
        coords={
            "imt": names,
            "lat": ("lat", grid.lats(0).round(9), {"units": "degrees_north"}),
            "lon": ("lon", grid.lons(0).round(9), {"units": "degrees_east"}),
            "realization": np.arange(table.realizations),
            "weight": ("realization", table.weights),
            "rrup": (_MAP[1:], reference_rupture(epicentral, magnitude)["rrup"], {"units": "km"}),
        },
        attrs={
            "backbone": table.backbone,
            "site_lon": float(sites.lon[site]),
            "site_lat": float(sites.lat[site]),
            "site_vs30": float(sites.vs30[site]),
            "moments": "exact" if are_exact else "sampled",
            "magnitude": magnitude,
            "depth": REFERENCE_DEPTH,
            **({"on_rock": 1} if table.is_nonlinear else {}),
        },
    )
