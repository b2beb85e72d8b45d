"""What a reviewer must know before reading the numbers, in plain words."""

from collections.abc import Iterable, Iterator
from typing import Any

from oq_nonergodic.engine.jobs.run_notices import CONVERTED
from oq_nonergodic.errors import listing
from oq_nonergodic.hazard.disaggregation.splits import Disaggregation
from oq_nonergodic.hazard.result import TIED, Hazard
from oq_nonergodic.tables.coverage import recorded_ranges
from oq_nonergodic.tables.table import WEAK_SUPPORT, Table

#: Records that end below this magnitude have no large earthquake.
_LARGE = 6.0
#: docs/paths.md has these trials.
_SMALL_TO_LARGE = (
    "Terms from earthquakes this small may not hold for large ones. In trials, terms fitted to "
    "M 5.2 and below lowered the error at M 6 and above in Italy and New Zealand, but in "
    "California they did worse than the ergodic model (0.52 against 0.48 in ln PGA)."
)
_UNCHANGED = " This model applies them at every magnitude, and its fractiles leave out that doubt."
_NO_ENGINE_LOG = (
    "The engine's own warnings were not kept with this calculation. Look for them in the log of "
    "its run."
)


def percent(share: float) -> str:
    """Write a share, without rounding it to none or to all."""
    if 1e-5 < share < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= share < 1 - 1e-5 else f"{share:z.0%}"


def _span(shares: Iterable[float]) -> str:
    ordered = sorted(shares)
    words = percent(ordered[0]), percent(ordered[-1])
    return " to ".join(dict.fromkeys(words)).replace("<", "under ").replace(">", "over ")


def _beyond_the_data(covered: list[dict[str, float]], has_gaps: bool) -> str:
    """Say how much of the mean hazard lies beyond the records, from each motion's coverage."""
    if not covered:
        return (
            "How much of the hazard comes from beyond the model's data is not known, since there "
            "is no disaggregation."
        )
    either, by_magnitude, by_distance = (
        _span(one[f"beyond_{name}"] for one in covered)
        for name in ("data", "magnitudes", "distances")
    )
    proviso = " That counts only the motions that have a disaggregation." if has_gaps else ""
    if either == "0%":
        return (
            "None of the mean hazard comes from magnitudes or distances outside those of the "
            f"model's records.{proviso}"
        )
    varies = ", depending on the site, IMT and return period" if " to " in either else ""
    return (
        f"{either.capitalize()} of the mean hazard comes from ruptures beyond the model's data"
        f"{varies}: {by_magnitude} from magnitudes outside those of its records, and "
        f"{by_distance} from distances outside theirs.{proviso}"
    )


def _shares(hazard: Hazard, found: Disaggregation) -> Iterator[str]:
    """Say how much of the mean hazard lies beyond the records, and how much has no model."""
    covered = [split.coverage for split in found if split.coverage]
    if any(recorded_ranges(shared.table) for shared in hazard.tables):
        yield _beyond_the_data(covered, bool(found.gaps))
    if (ergodic := [1 - one["adjusted"] for one in covered]) and max(ergodic) > 0.005:
        yield (
            f"{_span(ergodic).capitalize()} of the mean hazard comes from regions and branches "
            "that stay ergodic."
        )


def _records(table: Table, largest: float | None) -> str:
    """Set the records' ranges against the ``largest`` magnitude of the sources, if known."""
    if (ranges := recorded_ranges(table)) is None:
        return "It does not say on which data it rests, so no hazard is counted as beyond them."
    (smallest, greatest), (nearest, farthest) = ranges.mag, ranges.rrup
    text = (
        f"The model's records are of M {smallest:.3g} to {greatest:.3g}, at "
        f"{round(nearest, 1):g} to {farthest:,.0f} km."
    )
    if "recorded_up_to" in table.about:
        text += " Larger earthquakes that stand alone among them are not counted."
    if largest:
        text += f" The sources reach M {largest:.3g}."
    if greatest < _LARGE and (largest is None or largest > greatest):
        text += f" {_SMALL_TO_LARGE}" + (
            "" if table.about["model"]["preset"] == "paths" else _UNCHANGED
        )
    return text


def _prior(table: Table, imts: Iterable[str]) -> Iterator[str]:
    """Say which of the job's IMTs have no records of their own, and how far data support them."""
    if not (data := table.about.get("data")):
        return
    weak, borrowed = [], []
    for imt in imts:
        basis = data[table.imts[table.find(imt)]]
        if basis["support"] < WEAK_SUPPORT:
            weak.append(f"{imt} ({basis['support']:.0%})")
        elif not basis["records"]:
            borrowed.append(f"{imt} ({basis['support']:.0%})")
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
    known = (one.get("largest_magnitudes", {}).get(digest) for one in hazard.calculations)
    return max(filter(None, known), default=None)


def on_the_data(hazard: Hazard, found: Disaggregation) -> list[str]:
    """Return sentences on how far the data behind the tables reach."""
    modelled = [shared for shared in hazard.tables if not shared.table.is_null]
    sentences = list(_shares(hazard, found)) if modelled else []
    tables_by_text: dict[str, list[str]] = {}
    for shared in modelled:
        largest = _largest_magnitude(hazard, shared.digest)
        for text in (_records(shared.table, largest), *_prior(shared.table, hazard.imts)):
            tables_by_text.setdefault(text, []).append(shared.name)
    return sentences + [f"{listing(names)}: {text}" for text, names in tables_by_text.items()]


def from_running(hazard: Hazard) -> list[str]:
    """Return the warnings from converting and running, but not those that a note repeats."""
    given = [text for about in hazard.calculations for text in about.get("warnings", ())]
    said = [*hazard.notes, *(text for text in given if not text.startswith(CONVERTED))]

    def is_new(text: str) -> bool:
        others = said if text.startswith(CONVERTED) else hazard.notes
        words = text.removeprefix(CONVERTED)
        return not any(note.endswith(words) for note in others)

    return list(filter(is_new, dict.fromkeys(given)))


def caveats(hazard: Hazard, found: Disaggregation) -> dict[str, Any]:
    """Return the page's first section: sentences on the ``data``, ``warnings`` and ``remarks``."""
    warnings = [note for note in hazard.notes if note != TIED] + from_running(hazard)
    remarks = [TIED] if TIED in hazard.notes else []
    if not all(about.get("has_engine_warnings") for about in hazard.calculations):
        remarks.append(_NO_ENGINE_LOG)
    return {"data": on_the_data(hazard, found), "warnings": warnings, "remarks": remarks}
