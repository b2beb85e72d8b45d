"""What a user must know about a logic tree with our branches."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from oq_nonergodic.engine.gsim import single_station
from oq_nonergodic.engine.gsim.backbone import typical_predictions
from oq_nonergodic.engine.gsim.nesting import adjusting_in, is_ours, nested_gsims, ours_in
from oq_nonergodic.engine.gsim.soil import nonlinear_tables
from oq_nonergodic.engine.matched import MatchedLogicTree
from oq_nonergodic.engine.product import ProductLogicTree
from oq_nonergodic.engine.trees.independent_regions import untied_notes
from oq_nonergodic.errors import listing
from oq_nonergodic.hazard.result import ROCK_BESIDE_SOIL
from oq_nonergodic.notices import Notice
from oq_nonergodic.tables.alternatives import SIGMA
from oq_nonergodic.tables.gsim_texts import on_one_line
from oq_nonergodic.tables.table import Table
from oq_nonergodic.tables.text.cautions import is_corrected, other_backbone, terms_backbone

#: The changes of a ModifiableGMPE that put another sigma in the place of a GSIM's.
_NEW_SIGMAS = {"sigma_model_alatik2015", "set_fixed_total_sigma", "set_total_std_as_tau_plus_delta"}
_NO_SITE_VARIANCE = (
    "A single-station sigma lacks the site's variance, and an unknown site term takes its variance "
    "from the backbone's. So the site's uncertainty is missing, and the hazard is too low. Give "
    "the backbone its ergodic sigma, or give --site-terms."
)


def are_tied(tree: Any) -> bool:
    """Tell whether several regions share one realization on each path."""
    regions = [region for region, gsims in tree.values.items() if adjusting_in(gsims)]
    return len(regions) > 1 and isinstance(tree, MatchedLogicTree | ProductLogicTree)


def _names(backbones: list[Any]) -> str:
    counts = Counter(backbone.name for backbone in backbones)
    return listing(name if n == 1 else f"{n} variants of {name}" for name, n in counts.items())


def _not_fitted_against(region: str, gsims: list[Any]) -> Iterator[Notice]:
    """Warn of the backbones that branches name, if the terms were fitted against another.

    A table's own backbone is covered by that table's warnings.
    """
    others: dict[str, dict[Any, None]] = defaultdict(dict)
    for table_file, named in dict.fromkeys(
        (gsim.table_file, gsim.named) for gsim in gsims if gsim.named
    ):
        if other_backbone(table_file.table, named.text):
            fitted = on_one_line(terms_backbone(table_file.table))
            how = f"against {fitted}, and adjust"
            if table_file.table.origin.spectral_shape:
                how = f"to Fourier amplitudes against {fitted}, and scale the response spectra of"
            others[how][named] = None
    for how, backbones in others.items():
        yield Notice(
            "other-backbone",
            f"In {region}, the terms were fitted {how} {_names(list(backbones))}. They do not "
            "correct another backbone's own bias at this place.",
        )


def _single_station(region: str, gsims: list[Any]) -> Iterator[Notice]:
    divided = dict.fromkeys(gsim.backbone for gsim in gsims if gsim.table_file.table.divides_sigma)
    if backbones := [one for one in divided if single_station.is_single_station(one.gsim)]:
        is_site_only = all(gsim.table_file.table.is_site_only for gsim in gsims)
        consequence = _NO_SITE_VARIANCE if is_site_only else single_station.CONSEQUENCE
        text = f"In {region}, check {_names(backbones)}. {consequence}"
        yield Notice("single-station-backbone", text)


def _undone_by_wrappers(region: str, branches: list[Any]) -> Iterator[Notice]:
    """Warn where a GSIM around ours replaces the table's sigma, or asks it for another site."""
    changes = set()
    for gsim in nested_gsims(branches):
        if not is_ours(gsim) and adjusting_in(gsim):
            changes |= {type(gsim).__name__, *getattr(gsim, "params", ())}
    advice = "Put it inside the branch, as its backbone."
    if sigmas := sorted(changes & _NEW_SIGMAS):
        yield Notice(
            "sigma-replaced",
            f"In {region}, {listing(sigmas)} replaces the table's sigma. If the new one is "
            f"ergodic, the variance of the realizations counts twice. {advice}",
        )
    if terms := sorted(name for name in changes if name.endswith(("_site_term", "SiteTerm"))):
        yield Notice(
            "terms-of-reference-rock",
            f"In {region}, {listing(terms)} reads the table at its reference rock's Vs30. Each "
            f"site so takes the terms that the table has for that Vs30, not for its own. {advice}",
        )


def _by_median(gsims: list[Any]) -> list[list[tuple[Any, np.ndarray | None]]]:
    """Group the backbones that have the same medians, each with its sigmas."""
    groups: dict[object, list[tuple[Any, np.ndarray | None]]] = defaultdict(list)
    distinct = {gsim.backbone.text: gsim for gsim in gsims}
    for text, gsim in distinct.items():
        found = None
        if len(distinct) > 1:
            found = typical_predictions(gsim.backbone.gsim, gsims[0].table_file.table.imts)
        if found is None or not np.isfinite(found).all():
            groups[text].append((gsim, None))
        else:
            groups[found[0].round(6).tobytes()].append((gsim, found[1]))
    return list(groups.values())


def _replaces_sigma(table: Table) -> bool:
    """Tell whether a backbone's total sigma is lost. An unknown site term makes up for it."""
    return not (table.takes_backbones_sigma or (table.site_terms and table.site_terms.fills_sigma))


def _has_sigma_branches(table: Table) -> bool:
    """Tell whether the user's branches of sigma are among a table's alternatives."""
    nodes = table.alternatives.nodes if table.alternatives else ()
    return bool(table.sigma.classes) and any(node.kind == SIGMA for node in nodes)


def _sigmas_lost(region: str, groups: list[list[tuple[Any, Any]]]) -> Iterator[Notice]:
    """Warn where branches differ only in sigma, and the table replaces that with its own."""
    lost = []
    for group in groups:
        replaced = [pair for pair in group if _replaces_sigma(pair[0].table_file.table)]
        if any(not np.allclose(sigma, replaced[0][1]) for _, sigma in replaced[1:]):
            lost += [gsim for gsim, _ in replaced]
    if lost:
        outcome = (
            "sigma, so the result lacks that uncertainty. To bring it back, give its branches "
            "with --sigma FILE, or use --sigma single-station."
        )
        if all(_has_sigma_branches(gsim.table_file.table) for gsim in lost):
            outcome = (
                "sigma, whose own branches take their place. To keep yours, give them with "
                "--sigma FILE."
            )
        yield Notice(
            "sigma-branches-lost",
            f"In {region}, {_names([gsim.backbone for gsim in lost])} have branches that differ "
            f"only in sigma. They all take the table's {outcome}",
        )


def _counted_twice(region: str, gsims: list[Any]) -> Iterator[Notice]:
    """Warn where several backbones and the realizations may both carry regional uncertainty."""
    backbones = [gsim.backbone for gsim in gsims]
    are_corrected = all(is_corrected(gsim.table_file.table, gsim.backbone.text) for gsim in gsims)
    if len(backbones) > 1 and are_corrected:
        yield Notice(
            "backbones-converge",
            f"In {region}, the records correct each of the {len(backbones)} backbones, so they "
            "come together wherever the data reach, deliberate shifts included. They differ "
            "mainly at the magnitudes and distances that the records lack.",
        )
    elif len(backbones) > 1:
        scaled = sorted({key for one in backbones for key in one.arguments if "epsilon" in key})
        yield Notice(
            "regional-uncertainty-twice",
            f"In {region}, regional uncertainty may count twice. The {len(backbones)} backbones"
            f"{f', through {listing(scaled)},' if scaled else ''} stand partly for how source and "
            "attenuation vary between regions, which the realizations also sample. That widens "
            "the fractiles and raises the mean. Consider narrower backbone branches.",
        )


def _rock_beside_soil(tree: Any) -> Iterator[Notice]:
    """Warn where some branches have level-dependent site terms, and others have none."""
    on_soil: dict[str, list[bool]] = defaultdict(list)
    for branch in tree.branches:
        if branch.weight["weight"] > 0 and branch.trt in tree.values:
            on_soil[branch.trt].append(bool(nonlinear_tables([branch.gsim])))
    on_rock = [region for region, own in on_soil.items() if not all(own)]
    if on_rock and any(map(any, on_soil.values())):
        yield Notice(
            ROCK_BESIDE_SOIL,
            f"In {listing(on_rock)}, some or all branches lack the site terms that depend on the "
            "level of shaking. Their motions are not amplified by those terms, and count beside "
            "the others' on soil. Convert those regions too, with --model site if no model suits.",
        )


def backbone_warnings(tree: Any) -> list[Notice]:
    """Return the warnings on a tree's backbones."""
    found = list(_rock_beside_soil(tree))
    for region in tree.values:
        used = [b.gsim for b in tree.branches if b.trt == region and b.weight["weight"] > 0]
        gsims = [gsim for gsim in ours_in(used) if gsim.table_file.table.origin.fitted]
        of_site = [gsim for gsim in ours_in(used) if gsim.table_file.table.is_site_only]
        name = "every region" if region == "*" else region
        groups = _by_median(gsims)
        medians = [first for (first, _), *_ in groups]
        found += [*_not_fitted_against(name, gsims), *_single_station(name, gsims)]
        found += [*_single_station(name, of_site), *_counted_twice(name, medians)]
        found += _sigmas_lost(name, groups + _by_median(of_site))
        found += _undone_by_wrappers(name, used)
    return found


def tree_warnings(tree: Any) -> list[Notice]:
    """Return the warnings on a tree's ties and backbones."""
    return untied_notes(tree) + backbone_warnings(tree)
