"""Whether the installed engine has the patches that one job needs, and only settings we know."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from oq_nonergodic.engine import fast, patches, switch
from oq_nonergodic.engine.patches import catalogue
from oq_nonergodic.engine.patches.entries import VERIFIED, Feature
from oq_nonergodic.engine.patches.settings import check_settings
from oq_nonergodic.engine.simulations import limits
from oq_nonergodic.notices import Notice


def _may_have_sections(oq: Any) -> bool:
    """Tell whether a job has a multi-fault source, or takes unseen sources from a parent."""
    models = (Path(path) for path in oq._input_files if path.lower().endswith((".xml", ".nrml")))
    return bool(oq.hazard_calculation_id) or any(
        b"multiFaultSource" in model.read_bytes().replace(b"\0", b"") for model in models
    )


#: The features that only some jobs need. A branch asks for `CLOSEST_POINTS` itself, and
#: `limits.check_branches` for `MARGINAL_EVENTS`.
_IS_NEEDED: dict[Feature, Callable[[Any], object]] = {
    catalogue.SECTION_DISTANCES: lambda oq: not limits.is_simulation(oq) and _may_have_sections(oq),
    catalogue.GRIDDED_POINTS: lambda oq: oq.ps_grid_spacing and not limits.is_simulation(oq),
    catalogue.SITE_NUMBERS: lambda oq: oq.override_vs30,
    catalogue.MARKED_FIELDS: limits.is_simulation,
    catalogue.LOSS_CURVES: limits.has_loss_curves,
    catalogue.CONDITIONAL_SPECTRA: lambda oq: oq.imt_ref or "spectr" in oq.postproc_func,
}


def _losses(oq: Any) -> Iterator[Notice]:
    """Turn on the features that serve a job, and say which of them stay off."""
    yield from patches.losses(catalogue.FILE_LOCATIONS, catalogue.SEPARATE_JOBS)
    if switch.is_stock():
        return
    yield from patches.losses(catalogue.TABLE_DELIVERY, catalogue.STORED_TABLES)
    if limits.is_simulation(oq):
        return
    yield from patches.losses(catalogue.CURVE_NOTICES)
    if not fast.turned_off():  # or the calculator says why
        quick = catalogue.QUICK_PREPARATION, catalogue.QUICK_TASKS, catalogue.WORKERS
        yield from patches.losses(*quick)


def check_engine(oq: Any) -> list[Notice]:
    """Refuse a job with our branches if this engine could get it wrong, or else return notices."""
    patches.require(catalogue.BRANCHES, catalogue.JOB_CHECK, catalogue.JOBS)
    patches.on_use()
    found = check_settings(oq)
    for feature, is_needed in _IS_NEEDED.items():
        if patches.fault(feature) and is_needed(oq):
            patches.require(feature)
    if not patches.is_verified():
        text = (
            f"Engine {patches.engine_version()} is not one of {', '.join(VERIFIED)}, on which "
            "the plugin is tested. It has the patches that this job needs. Before you rely on the "
            "results, run `oq-nonergodic check`."
        )
        found.append(Notice("unverified-engine", text))
    return [*found, *_losses(oq)]
