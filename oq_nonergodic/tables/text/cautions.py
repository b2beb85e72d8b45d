"""Warnings on a table: what may make its numbers other than its user expects."""

from collections.abc import Iterator

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import listing
from oq_nonergodic.model import french
from oq_nonergodic.notices import Notice
from oq_nonergodic.tables.gsim_texts import on_one_line, same_gsim
from oq_nonergodic.tables.origin import SITE_TERM_IN_SIGMA, SITE_TERM_SAMPLED, ModelOrigin
from oq_nonergodic.tables.sigma import BACKBONE
from oq_nonergodic.tables.table import Table
from oq_nonergodic.tables.text.budget import departures
from oq_nonergodic.tables.text.description import describe_station

#: Sites this far from all of a model's stations, in km, are worth a warning.
_FAR_FROM_DATA = 500
#: So is a regional site effect of this size in ln units, beside a known site term.
_NOTABLE_SITE_EFFECT = 0.1


def cautions(table: Table, with_backbone: bool = True) -> list[Notice]:
    """Return the warnings on a table, for the screen and the report.

    Turn ``with_backbone`` off where the branches may name other backbones than the table's own.
    """
    if (origin := table.origin.fitted) is None:
        return [*table.origin.warnings, *_stations_not_taken(table)]
    on_backbone = other_backbone(table, table.backbone) if with_backbone else None
    return [
        *origin.model_warnings,
        *origin.warnings,
        *_stations_not_taken(table),
        *([on_backbone] if on_backbone else []),
        *_derived_imts(origin),
        *_site_term(table),
        *_site_effect_left(table, origin),
        *_weak_imts(table),
        *_beyond_the_network(table, origin),
        *departures(table),
        *_earlier_format(table, origin),
    ]


def terms_backbone(table: Table) -> str:
    """Return the backbone against which the terms were fitted, in a table from a model.

    If several backbones have means of their own, it is the first, whose means any other takes.
    """
    assert table.origin.fitted is not None
    return (*table.corrected_backbones, table.origin.fitted.model.backbone)[0]


def is_corrected(table: Table, backbone_text: str) -> bool:
    """Tell whether a table has means that come from the records' residuals against a backbone."""
    if not table.origin.residuals:
        return False
    return table.means_for(backbone_text) is not None or backbone_text == table.backbone


def other_backbone(table: Table, backbone_text: str) -> Notice | None:
    """Return a warning if a table's terms were fitted against another GSIM than this one.

    An imported table does not know what its terms were fitted against, and gives None.
    """
    if (origin := table.origin.fitted) is None or is_corrected(table, backbone_text):
        return None
    # A table renames the files of its own backbone, and an old one did not record their names.
    is_renamed = bool(table.backbone_files) and same_gsim(backbone_text, table.backbone)
    if is_renamed:
        backbone_text = origin.backbone_as_given or backbone_text
    knows_files = not is_renamed or origin.backbone_as_given is not None
    fitted, used = on_one_line(terms_backbone(table)), on_one_line(backbone_text)
    if origin.spectral_shape:
        return Notice(
            "backbone-bias",
            f"The terms were fitted to Fourier amplitudes against {fitted}, and now scale the "
            f"response spectrum of {used}, whose own bias at this place is not corrected"
            + _shift_clause(table, origin, backbone_text),
        )
    if same_gsim(terms_backbone(table), backbone_text, compare_files=knows_files):
        return None
    return Notice(
        "other-backbone",
        f"The terms were fitted against {fitted}, and now adjust {used}. Any difference between "
        "the two medians stays in the result.",
    )


def _shift_clause(table: Table, origin: ModelOrigin, backbone_text: str) -> str:
    """End the warning on a backbone's bias, which a shift fitted to PSA residuals can reduce."""
    if not origin.constant_shift:
        return "."
    own = origin.backbone_as_given or table.backbone
    if same_gsim(own, backbone_text):
        return ", apart from the constant shift fitted to the PSA residuals."
    return f". The table's constant shift is that of {on_one_line(own)}."


def _derived_imts(origin: ModelOrigin) -> Iterator[Notice]:
    interpolated = []
    for imt, basis in origin.basis.items():
        if shares := basis.interpolated_from:
            interpolated.append(f"{imt} from {' and '.join(shares)}")
        elif count := basis.interpolated_periods:
            interpolated.append(f"{count} of the periods of {imt} from {basis.informed_by}")
    if interpolated:
        yield Notice(
            "interpolated-periods",
            f"Interpolated in ln period, not fitted: {'; '.join(interpolated)}.",
        )
    if (averaged := origin.averaging_correlations) and not origin.correlates_imts:
        yield Notice(
            "independent-periods",
            f"The periods were drawn independently, so the branches of {listing(averaged)} spread "
            "too little and the mean hazard is too low. Rebuild without --independent-frequencies.",
        )


def _stations_not_taken(table: Table) -> Iterator[Notice]:
    origin = table.origin
    if unused := [one for one in origin.nearby_stations if one.site not in origin.stations]:
        unused.sort(key=lambda station: station.km)
        yield Notice(
            "station-nearby",
            "The site-specific term is the prior's, not that of a recording station nearby: "
            f"{listing((describe_station(table, station) for station in unused), 5)}. If a site "
            "responds as its station does, rebuild the table with --station NAME.",
        )


def _site_term(table: Table) -> Iterator[Notice]:
    stations, site_term = table.origin.stations, table.origin.site_term
    if stations and site_term != SITE_TERM_SAMPLED:
        yield Notice(
            "recordings-unused",
            f"The site-specific term is {site_term}, so what the recordings at "
            f"{listing(stations.values())} say of it is not used.",
        )
    if site_term == SITE_TERM_IN_SIGMA and table.sigma.kind == BACKBONE:
        yield Notice(
            "site-term-in-backbone-sigma",
            "The site-specific term is left in the backbone's own sigma. If that is a "
            "single-station sigma, the term is missing: give --sigma as numbers instead.",
        )


def _site_effect_left(table: Table, origin: ModelOrigin) -> Iterator[Notice]:
    """Warn of the model's terms that the user's own site terms may already include."""
    if (own := origin.own_site_terms) is None:
        return
    left = None if own.replace else own.largest_left
    if left and (own.file or abs(left.mean) >= _NOTABLE_SITE_EFFECT):
        yield Notice(
            "site-effect-left",
            "Your site terms replace only the site-specific term. The model's regional site effect "
            f"stays, with a mean of up to {left.mean:+.2f} ln ({left.imt} at "
            f"{table.sites.name(left.site)}), and a complete site response would count it "
            "twice. Say which yours is, with --site-terms-replace whole or specific.",
        )
    if own.replace == "whole" and abs(own.constants_left) >= _NOTABLE_SITE_EFFECT:
        yield Notice(
            "constants-left",
            "Beside your site terms, the model's constants stay: up to "
            f"{own.constants_left:+.2f} ln at M 6 and 30 km. If your terms are mean residuals "
            "against the backbone, they hold that too: subtract it, and the source and path "
            "terms, first.",
        )


def _weak_imts(table: Table) -> Iterator[Notice]:
    weak = {imt: basis for imt, basis in table.origin.basis.items() if basis.is_weak}
    far = [imt for imt, basis in weak.items() if basis.is_between_periods]
    if on_prior := [imt for imt in weak if imt not in far]:
        yield Notice(
            "mostly-prior", f"Resting mostly on the prior, not on data: {listing(on_prior)}."
        )
    if far:
        yield Notice(
            "far-from-fitted-periods",
            f"Far from the fitted periods, whose data say little there: {listing(far)}.",
        )
    lowest_frequency = min(map(imts.frequency, table.imts))
    if table.backbone == french.BACKBONE and lowest_frequency < french.PROVISIONAL_BELOW:
        yield Notice("provisional-frequency", "The French model is provisional below 1 Hz.")


def _beyond_the_network(table: Table, origin: ModelOrigin) -> Iterator[Notice]:
    from_stations, _ = table.sites.nearest(*table.places["station"].T)
    if len(from_stations) and from_stations.min() > _FAR_FROM_DATA:
        yield Notice(
            "far-from-stations",
            f"Every site is more than {_FAR_FROM_DATA} km from the model's stations. Is longitude "
            "first?",
        )
    reach = ranges.rrup[1] if (ranges := origin.recorded_ranges) else np.inf
    if origin.max_distance > 1.5 * reach:
        yield Notice(
            "beyond-recorded-distances",
            f"The model's records reach {reach:.0f} km: its path terms are extrapolated beyond.",
        )


def _earlier_format(table: Table, origin: ModelOrigin) -> Iterator[Notice]:
    """Warn of what earlier releases did less well. Their tables keep their numbers."""
    if origin.spectral_shape and table.budget is None:
        yield Notice(
            "not-anchored",
            "This table of an earlier format has the Fourier model's variance, not its backbone's, "
            "and a positive mean factor where there are no data. There its hazard can be several "
            "times the ergodic one. Rebuild it, or compare the totals in its variance budget.",
        )
    if origin.follows_ruptures:
        return
    model = origin.model
    if model.preset == "sung" or origin.spectral_shape:
        yield Notice(
            "rays-to-nodes",
            "This table of version 1 measures a path to the rupture's grid node, not by its "
            "Rrup. That matters most beside long faults with the hypocentre look-up. Rebuild it.",
        )
    in_sigma = origin.site_term == SITE_TERM_IN_SIGMA
    if in_sigma and origin.sigma_is_given and table.sigma.kind != BACKBONE:
        yield Notice(
            "site-term-missing",
            "This table of version 1 has the site-specific term neither in its branches nor added "
            "to the given sigma. Rebuild it, unless that sigma includes the term.",
        )
    is_shipped_french = model.credit and model.backbone == french.BACKBONE
    if is_shipped_french and len(model.flatfiles) > 1:
        yield Notice(
            "french-records-missing",
            "This table of version 1 comes from an updated French model. If the update had "
            "frequencies other than 5 Hz, those near them lack the French records. Rebuild it.",
        )
