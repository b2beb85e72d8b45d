"""The shipped New Zealand model at large magnitudes, and on the real job."""

import itertools
import re
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd

import oq_nonergodic
from oq_nonergodic import Model, Table, TableOptions
from oq_nonergodic.building.budget.without_data import around
from oq_nonergodic.building.reliance import leaving_out
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.tables.lookup import look_up

CITIES = {
    "Auckland": (174.76, -36.85, 400.0),
    "Wellington": (174.78, -41.3, 400.0),
    "Christchurch": (172.64, -43.53, 250.0),
    "Dunedin": (170.5, -45.9, 760.0),
}
_IMTS = ["PGA", "SA(0.2)", "SA(1)", "SA(3)"]


def medians(table: Table, backbone: str, mag: np.ndarray, rrup: float = 10.0) -> np.ndarray:
    """Return the ln medians of a backbone and of its table: (2, IMT, site, azimuth, magnitude)."""
    gsim, sites, found = backbones.instantiate(backbone), table.sites, []
    for lon, lat, vs30 in zip(sites.lon, sites.lat, sites.vs30, strict=True):
        clon, clat = (np.repeat(x, len(mag)) for x in around(lon, lat, np.array(rrup)))
        ones, every = np.ones(len(clon)), np.resize(mag, len(clon))
        ruptures = backbones.scenarios(gsim, every, rrup * ones, vs30 * ones)
        ergodic = backbones.ln_medians(gsim, ruptures, list(table.imts))
        at = {"lon": lon * ones, "lat": lat * ones, "vs30": vs30 * ones, "clon": clon, "clat": clat}
        lookup = look_up(table, at | {"mag": every, "rrup": rrup * ones}, table.imts)
        means = [lookup.moments(imt)[0] for imt in range(len(table.imts))]
        found.append(np.reshape([ergodic, ergodic + means], (2, len(means), -1, len(mag))))
    return np.stack(found, axis=2)


def least_rise(table: Table, backbone: str) -> float:
    """Return the least step of a ln median at 10 km, by half units from M 6 to 8.

    Only the steps in which the backbone's own median rises count.
    """
    ergodic, adjusted = np.diff(medians(table, backbone, np.arange(6, 8.1, 0.5)))
    return float(adjusted[ergodic > 0].min())


def at_cities(
    model: Model, imts: list[str] | str, backbone: str | None = None, reach: float = 300.0
) -> Table:
    """Return a table for its means and its budget. Leaving out records would take most time."""
    options, sites = TableOptions(2, max_distance=reach), list(CITIES.values())
    with mock.patch.object(leaving_out, "MOST_RECORDS", 0):
        return oq_nonergodic.build_tables(model, sites, imts, options=options, backbone=backbone)


def spread_left(upper: Table, lower: Table) -> np.ndarray:
    """Return the share of two branches' distance that is left at M 7.8, by IMT and city."""
    high, low = (medians(one, one.backbone, np.array([7.8])) for one in (upper, lower))
    ergodic, adjusted = (high - low).mean(axis=(-2, -1))
    return adjusted / ergodic


def large_magnitudes(folder: Path, data: Path) -> None:
    """Sigma, the budget, the rise of the medians, and the spread of the 2022 tree's branches."""
    model = oq_nonergodic.read_model("new_zealand")
    table = at_cities(model, list(model.fits))
    budget, is_large = table.budget, table.budget.magnitudes >= 7
    excess = (budget.total_without_data - budget.backbone)[:, :, is_large]
    columns = {
        "sigma": budget.aleatory[:, 0, -1, 0],
        "ln sd": [model.fits[imt].estimate.sigma_log_sd for imt in table.imts],
        "mean": np.abs(budget.mean_without_data[:, :, is_large]).max(axis=(1, 2, 3)),
        "least excess": excess.min(axis=(1, 2, 3)),
        "most excess": excess.max(axis=(1, 2, 3)),
    }
    print(pd.DataFrame(columns, table.imts).round(3))
    print(f"Least rise around its own backbone: {least_rise(table, model.backbone):.3f}")
    tree = (
        (data / "new_zealand_hazard/gmm_tree_2022.xml").read_text().split("</logicTreeBranchSet>")
    )
    crustal = [text.strip() for text in re.findall(r"<uncertaintyModel>([^<]*)", tree[0])]
    for branches in itertools.zip_longest(*[iter(crustal)] * 3):
        upper, central, lower = (at_cities(model, _IMTS, one, reach=30) for one in branches)
        left = spread_left(upper, lower)
        rises = [least_rise(one, one.backbone) for one in (upper, central, lower)]
        name = backbones.name_of(central.backbone)
        print(name, "least spread by city", left.min(axis=0).round(2), "rises", np.round(rises, 3))


def real_job(folder: Path, data: Path) -> None:
    """Wellington and Dunedin under the 2010 sources and the 2022 tree, with what drives each."""
    job = oq_nonergodic.convert(data / "new_zealand_hazard/job.ini", "new_zealand", folder / "job")
    motions = oq_nonergodic.run(job, folder / "results", quiet=True)
    shown = ["site", "imt", "return_period", "ergodic", "mean", "fractile_5", "fractile_95"]
    print(motions[shown].round(3).to_string(index=False))
