"""What a reviewer must know before reading the numbers, in plain words."""

import math
from collections.abc import Collection, Iterable, Iterator
from typing import Any

from oq_nonergodic import notices
from oq_nonergodic.errors import listing
from oq_nonergodic.hazard.disaggregation.splits import Disaggregation
from oq_nonergodic.hazard.result import Hazard, imts_in, is_modelled, metadata_of
from oq_nonergodic.notices import Notice
from oq_nonergodic.report.study.alternatives import on_the_site
from oq_nonergodic.tables.table import Table

#: Records that end below this magnitude have no large earthquake.
_LARGE = 6.0
#: docs/paths.md has these trials.
_SMALL_TO_LARGE = (
    "Terms from earthquakes this small may not hold for large ones. In trials, terms fitted to "
    "M 5.2 and below lowered the error at M 6 and above in Italy and New Zealand, but in "
    "California they did worse than the ergodic model (0.52 against 0.48 in ln PGA)."
)
_UNCHANGED = (
    " This model applies the terms that vary with place at every magnitude, and its fractiles "
    "leave out that doubt."
)
_NO_MODEL = (
    "have no source or path terms. The model's records do not support that part, and the shares "
    "beyond its data leave it out"
)
_NO_ENGINE_LOG = (
    "The engine's own warnings were not kept with this calculation. Look for them in the log of "
    "its run."
)


def percent(share: float) -> str:
    """Write a share, without rounding it to none or to all."""
    if math.isnan(share):
        return "n/a"
    if 1e-5 < share < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= share < 1 - 1e-5 else f"{share:z.0%}"


def share_span(shares: Iterable[float]) -> str:
    """Write the least and the greatest of some shares."""
    ordered = sorted(shares)
    words = percent(ordered[0]), percent(ordered[-1])
    return " to ".join(dict.fromkeys(words)).replace("<", "under ").replace(">", "over ")


def supported_words(magnitudes: Iterable[float]) -> str:
    """Say up to which magnitude records support a model, from its `Reach` at some IMTs."""
    ordered = sorted(magnitudes)
    low, high = (f"up to M {x:.3g}" if x else "at no magnitude" for x in (ordered[0], ordered[-1]))
    return high if low == high else f"{high} at the best IMT and {low} at the worst"


def _beyond_the_data(covered: list[dict[str, float]], has_gaps: bool, has_support: bool) -> str:
    """Say how much of the mean hazard lies beyond the records, from each motion's coverage.

    Older tables lack the supported magnitude, and count from the largest that was recorded.
    """
    if not covered:
        return (
            "How much of the hazard comes from beyond the model's data is not known, since there "
            "is no disaggregation."
        )
    either, by_magnitude, by_distance = (
        share_span(one[f"beyond_{name}"] for one in covered)
        for name in ("data", "magnitudes", "distances")
    )
    proviso = " That counts only the motions that have a disaggregation." if has_gaps else ""
    if either == "0%":
        return (
            "None of the mean hazard comes from magnitudes or distances outside those of the "
            f"model's records.{proviso}"
        )
    varies = ", depending on the site, IMT and return period" if " to " in either else ""
    which = "that its records do not support" if has_support else "outside those of its records"
    return (
        f"{either.capitalize()} of the mean hazard comes from ruptures beyond the model's data"
        f"{varies}: {by_magnitude} from magnitudes {which}, "
        f"and {by_distance} from distances outside theirs.{proviso}"
    )


def _shares(hazard: Hazard, disaggregation: Disaggregation) -> Iterator[str]:
    """Say how much of the mean hazard lies beyond the records, and how much has no model."""
    means = [split for split in disaggregation if split.coverage]
    covered = [split.coverage for split in means if not math.isnan(split.coverage["adjusted"])]
    if unknown := [one.labels["imt"] for one in means if math.isnan(one.coverage["adjusted"])]:
        yield (
            "How much of the hazard is adjusted, or comes from beyond the model's data, is not "
            f"known for {listing(dict.fromkeys(unknown))}: a table that lacks the IMT stands "
            f"inside another GSIM.{' Any shares below are of the others.' if covered else ''}"
        )
        if not covered:
            return
    if origins := [one.table.origin for one in hazard.tables if one.table.origin.recorded_ranges]:
        has_support = all(origin.reach for origin in origins)
        yield _beyond_the_data(covered, bool(disaggregation.gaps), has_support)
    if (ergodic := [1 - one["adjusted"] for one in covered]) and max(ergodic) > 0.005:
        has_site_only = any(file.table.is_site_only for file in hazard.tables)
        yield (
            f"{share_span(ergodic).capitalize()} of the mean hazard comes from regions and "
            f"branches that {_NO_MODEL if has_site_only else 'stay ergodic'}."
        )


def _records(table: Table, imts: Collection[str], largest: float | None) -> str:
    """Give the records' magnitudes and distances, and the sources' ``largest`` magnitude."""
    if (ranges := table.origin.recorded_ranges) is None:
        return "It does not say on which data it rests, so no hazard is counted as beyond them."
    (smallest, greatest), (nearest, farthest) = ranges.mag, ranges.rrup
    text = (
        f"The model's records are of M {smallest:.3g} to {greatest:.3g}, at "
        f"{round(nearest, 1):g} to {farthest:,.0f} km."
    )
    if ranges.omits_isolated:
        text += " Larger earthquakes that stand alone among them are not counted."
    reach = table.origin.reach
    if reach and imts:
        supported = (reach[table.imts[table.find(imt)]].magnitude for imt in imts)
        text += f" They support it {supported_words(supported)}."
    elif not reach:
        text += " The table does not name the supported magnitude, so all of that range counts."
    if largest:
        text += f" The sources reach M {largest:.3g}."
    if greatest < _LARGE and (largest is None or largest > greatest):
        is_of_paths = table.origin.fitted and table.origin.fitted.model.preset == "paths"
        text += f" {_SMALL_TO_LARGE}" + ("" if is_of_paths else _UNCHANGED)
    return text


def _prior(table: Table, imts: Collection[str]) -> Iterator[str]:
    """Say which of the job's IMTs have no records of their own, and how far data support them."""
    if not (table.origin.basis and imts):
        return
    weak, borrowed = [], []
    for imt in imts:
        basis = table.origin.basis[table.imts[table.find(imt)]]
        if basis.is_weak:
            weak.append(f"{imt} ({basis.support:.0%})")
        elif not basis.records:
            borrowed.append(f"{imt} ({basis.support:.0%})")
    sentences = []
    if weak:
        sentences.append(f"These IMTs rest mostly on the prior: {listing(weak, 60)}.")
    if borrowed:
        sentences.append(f"These IMTs are derived from records at others: {listing(borrowed, 60)}.")
    if sentences:
        yield " ".join([*sentences, "In brackets is how far data support each."])
    else:
        yield "Every IMT was fitted to records of its own."


def _largest_magnitude(hazard: Hazard, digest: str) -> float | None:
    known = (one.largest_magnitudes.get(digest) for one in metadata_of(hazard))
    return max(filter(None, known), default=None)


def on_the_data(hazard: Hazard, disaggregation: Disaggregation) -> list[str]:
    """Return sentences on how far the data behind the tables reach."""
    modelled = [file for file in hazard.tables if is_modelled(file.table)]
    sentences = list(_shares(hazard, disaggregation)) if modelled else []
    tables_by_text: dict[str, list[str]] = {}
    for file in modelled:
        largest = _largest_magnitude(hazard, file.digest)
        held = imts_in(file.table, hazard.imts)
        for text in (_records(file.table, held, largest), *_prior(file.table, held)):
            tables_by_text.setdefault(text, []).append(file.name)
    return sentences + [f"{listing(names)}: {text}" for text, names in tables_by_text.items()]


def from_running(hazard: Hazard) -> list[Notice]:
    """Return the warnings from converting and running, but not those that the page has already.

    `convert`, the job and the report can each give the same sentence. The report's note, which may
    have a table or a site label in front, takes the place of the job's, and either that of the
    conversion's.
    """
    given = [warning for one in metadata_of(hazard) for warning in one.warnings]
    of_the_job = [warning for warning in given if warning.code != notices.FROM_CONVERSION]

    def is_new(warning: Notice) -> bool:
        if warning.code == notices.FROM_CONVERSION:
            return not any(other.endswith(warning.text) for other in (*hazard.notes, *of_the_job))
        return not any(note.endswith(warning) or note.gist == warning.gist for note in hazard.notes)

    return list(filter(is_new, dict.fromkeys(given)))


def caveats(hazard: Hazard, disaggregation: Disaggregation) -> dict[str, Any]:
    """Return the page's first section: sentences on the ``data``, ``warnings`` and ``remarks``."""
    warnings = [note for note in hazard.notes if note.level >= notices.WARNING]
    remarks: list[str] = [note for note in hazard.notes if note.level < notices.WARNING]
    if not all(one.has_engine_warnings for one in metadata_of(hazard)):
        remarks.append(_NO_ENGINE_LOG)
    return {
        "data": [*on_the_site(hazard), *on_the_data(hazard, disaggregation)],
        "warnings": warnings + from_running(hazard),
        "remarks": remarks,
    }
