"""The residuals of a model of the "paths" preset against each backbone of a job.

The terms correct a backbone towards the records. Another backbone misses the records differently,
and so needs its own residuals and its own terms.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.spatial import cKDTree

from oq_nonergodic import imts, notices, progress
from oq_nonergodic.engine.gsim.cache import NamedBackbone, named_backbone
from oq_nonergodic.engine.gsim.nesting import gsim_text
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.geometry import cartesian
from oq_nonergodic.model.network import positions
from oq_nonergodic.model.terms import STATION
from oq_nonergodic.records import outliers
from oq_nonergodic.residuals.other_backbones import BackboneResiduals
from oq_nonergodic.tables.gsim_texts import inside_average, on_one_line, same_gsim


def _in_the_jobs_zones(records: pd.DataFrame, zones: pd.DataFrame | None) -> pd.DataFrame:
    """Fill in the records' missing attenuation zones, from the job's nearest site-model point.

    Some GSIMs attenuate by a site's zone, such as ``region`` or ``backarc``. If the records were
    left in the default zone, the terms would take up the local zone's attenuation, and the backbone
    would apply it a second time at the job's sites.
    """
    if zones is None:
        return records
    points = cKDTree(cartesian(zones["lon"], zones["lat"]))
    _, nearest = points.query(cartesian(*positions(records, STATION)))
    of_job = zones.drop(columns=["lon", "lat"]).iloc[nearest].set_axis(records.index).astype(float)
    own = records.reindex(columns=of_job.columns)
    if lacking := [name for name in of_job if (own[name].isna() & (of_job[name] != 0)).any()]:
        notices.warn(
            "zones-from-site-model",
            f"The model's records lack {listing(lacking)}, and take it from the site model's "
            "nearest point.",
        )
    return records.assign(**{name: own[name].fillna(of_job[name]) for name in of_job})


def _with_members(backbone: NamedBackbone) -> Iterator[NamedBackbone]:
    """Yield a backbone, and any GSIMs that it averages.

    The engine evaluates the average in some kinds of job, and each member in others.
    """
    yield backbone
    for member in backbone.members():
        yield from _with_members(member)


def _against(
    residuals: BackboneResiduals, backbone: NamedBackbone, names: list[str]
) -> pd.DataFrame:
    if members := backbone.members():  # its ln median is the weighted mean of theirs
        each = [_against(residuals, member, names) for member in members]
        mean = np.average(each, axis=0, weights=backbone.gsim.weights)
        return pd.DataFrame(mean, each[0].index, names)
    name, arguments = inside_average(backbone.name, backbone.arguments)
    is_unwrapped = name != backbone.name and not any(map(imts.is_average, names))
    text = gsim_text(name, arguments) if is_unwrapped else backbone.text
    return residuals.against(text, names, backbone.files)


def _check_plausible(backbone: str, residuals: pd.DataFrame, as_fitted: pd.DataFrame) -> None:
    """Refuse a backbone whose residuals are so large that terms fitted to them mean nothing."""
    fault = outliers.implausibility(residuals)
    if fault and not outliers.implausibility(as_fitted):  # which the user then chose to keep
        raise InputError(
            f"Against {on_one_line(backbone)}, {fault}. It may not hold at the records' magnitudes "
            "and distances. Fit again from records in its range, with --where, or give "
            "--same-terms to apply the fitted backbone's terms unchanged."
        )


def residuals_against(
    model: Model,
    backbone: str,
    names: list[str],
    other_backbones: Sequence[str] = (),
    zones: Callable[[], pd.DataFrame | None] = lambda: None,
) -> dict[str, pd.DataFrame]:
    """Return a model's residuals at some of its IMTs, against a table's backbone and the others.

    The keys are the backbones' texts, by which a job's branches find them. ``zones`` reads the
    ``lon`` and ``lat`` of the points of the job's site model, and any parameters there that select
    a backbone's attenuation, such as ``region``.
    """
    records, as_fitted = model.evidence.backbone_records()
    records = _in_the_jobs_zones(records, zones())
    residuals = BackboneResiduals(records, as_fitted, model.backbone, model.provenance)
    named = map(named_backbone, [backbone, *other_backbones])
    wanted = dict.fromkeys(member for one in named for member in _with_members(one))
    by_text: dict[str, pd.DataFrame] = {}
    for one in progress.steps(list(wanted), "Backbones' residuals"):
        if not any(same_gsim(one.text, other) for other in by_text):
            by_text[one.text] = _against(residuals, one, names)
            _check_plausible(one.text, by_text[one.text], as_fitted[names])
    return by_text
