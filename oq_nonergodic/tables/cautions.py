"""What may make a table's numbers other than its user thinks."""

from collections.abc import Iterator

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import listing
from oq_nonergodic.model import french
from oq_nonergodic.tables.budget_text import departures
from oq_nonergodic.tables.description import describe_station
from oq_nonergodic.tables.gsim_texts import on_one_line, same_gsim
from oq_nonergodic.tables.sigma import BACKBONE
from oq_nonergodic.tables.table import SITE_TERM_IN_SIGMA, SITE_TERM_SAMPLED, WEAK_SUPPORT, Table

#: Sites this far from all of a model's stations, in km, are worth a warning.
_FAR_FROM_DATA = 500
#: So is a regional site effect of this size in ln units, beside a known site term.
_NOTABLE_SITE_EFFECT = 0.1
_NOT_ANCHORED = (
    "This table of an earlier format has the Fourier model's variance, not its backbone's, and a "
    "positive mean factor where there are no data. There its hazard can be several times the "
    "ergodic one. Rebuild it, or compare the totals in its variance budget."
)


def cautions(table: Table, with_backbone: bool = True) -> list[str]:
    """Return the cautions, for the screen and the report. Branches may not use its backbone."""
    found = [*table.about.get("model_warnings", ()), *table.about.get("warnings", ())]
    found += _stations_not_taken(table)
    if "model" in table.about:  # not imported
        if with_backbone and (caution := other_backbone(table, table.backbone)):
            found.append(caution)
        found += [*_derived_imts(table), *_site_term(table), *_site_effect_left(table)]
        found += [*_weak_imts(table), *_beyond_the_network(table), *departures(table)]
        if "spectral_shape" in table.about and table.budget is None:
            found.append(_NOT_ANCHORED)
        if not table.about.get("follows_ruptures"):
            found += _version_1(table)
    return found


def terms_backbone(table: Table) -> str:
    """Return the backbone whose residuals gave the terms that a table has for any other."""
    return (*table.corrected_backbones, table.about["model"]["backbone"])[0]


def is_corrected(table: Table, backbone_text: str) -> bool:
    """Tell whether a table's means come from the residuals against a backbone itself."""
    if not table.about.get("reworked"):
        return False
    return table.means_for(backbone_text) is not None or backbone_text == table.backbone


def other_backbone(table: Table, backbone_text: str) -> str | None:
    """Say so if a table's terms were fitted against another GSIM than this one.

    An imported table does not know what its terms were fitted against, and gives None.
    """
    about = table.about
    if "model" not in about or is_corrected(table, backbone_text):
        return None
    # A table renames the files of its own backbone, and may not have kept their paths.
    is_renamed = bool(table.backbone_files) and same_gsim(backbone_text, table.backbone)
    if is_renamed:
        backbone_text = about.get("backbone_as_given", backbone_text)
    has_paths = not is_renamed or "backbone_as_given" in about
    fitted, used = on_one_line(terms_backbone(table)), on_one_line(backbone_text)
    if "spectral_shape" in about:
        return (
            f"The terms were fitted to Fourier amplitudes against {fitted}, and now scale the "
            f"response spectrum of {used}, whose own bias at this place is not corrected"
            + (_shift_clause(table, backbone_text) if "constant_shift" in about else ".")
        )
    if same_gsim(terms_backbone(table), backbone_text, compare_files=has_paths):
        return None
    return (
        f"The terms were fitted against {fitted}, and now adjust {used}. Any difference between "
        "the two medians stays in the result."
    )


def _shift_clause(table: Table, backbone_text: str) -> str:
    """End the caution on response spectra, for a table that was fitted to PSA residuals."""
    own = table.about.get("backbone_as_given", table.backbone)
    if same_gsim(own, backbone_text):
        return ", apart from the constant shift fitted to the PSA residuals."
    return f". The table's constant shift is that of {on_one_line(own)}."


def _derived_imts(table: Table) -> Iterator[str]:
    interpolated = []
    for imt, basis in table.about.get("data", {}).items():
        if shares := basis.get("interpolated_from"):
            interpolated.append(f"{imt} from {' and '.join(shares)}")
        elif count := basis.get("interpolated_periods"):
            interpolated.append(f"{count} of the periods of {imt} from {basis['informed_by']}")
    if interpolated:
        yield f"Interpolated in ln period, not fitted: {'; '.join(interpolated)}."
    averaged = table.about.get("averaging_rho")
    if averaged and not table.about["coherent_across_frequency"]:
        yield (
            f"The periods were drawn independently, so the branches of {listing(averaged)} spread "
            "too little and the mean hazard is too low. Rebuild without --independent-frequencies."
        )


def _stations_not_taken(table: Table) -> Iterator[str]:
    nearby = table.about.get("nearby_stations", ())
    unused = [station for station in nearby if str(station["site"]) not in table.about["stations"]]
    if unused:
        unused.sort(key=lambda station: station["km"])
        yield (
            "The site-specific term is the prior's, not that of a recording station nearby: "
            f"{listing((describe_station(table, station) for station in unused), 5)}. If a site "
            "responds as its station does, rebuild the table with --station NAME."
        )


def _site_term(table: Table) -> Iterator[str]:
    stations, site_term = table.about["stations"], table.about["site_term"]
    if stations and site_term != SITE_TERM_SAMPLED:
        yield (
            f"The site-specific term is {site_term}, so what the recordings at "
            f"{listing(stations.values())} say of it is not used."
        )
    if site_term == SITE_TERM_IN_SIGMA and table.sigma.kind == BACKBONE:
        yield (
            "The site-specific term is left in the backbone's own sigma. If that is a "
            "single-station sigma, the term is missing: give --sigma as numbers instead."
        )


def _site_effect_left(table: Table) -> Iterator[str]:
    """Say what stays beside the user's site terms that those may hold too."""
    own = table.about.get("own_site_terms", {})
    left = None if own.get("replace") else own.get("largest_left")
    if left and ("file" in own or abs(left["mean"]) >= _NOTABLE_SITE_EFFECT):
        yield (
            "Your site terms replace only the site-specific term. The model's regional site effect "
            f"stays, with a mean of up to {left['mean']:+.2f} ln ({left['imt']} at "
            f"{table.sites.name(left['site'])}), and a complete site response would count it "
            "twice. Say which yours is, with --site-terms-replace whole or specific."
        )
    if own.get("replace") == "whole" and abs(own["constants_left"]) >= _NOTABLE_SITE_EFFECT:
        yield (
            "Beside your site terms, the model's constants stay: up to "
            f"{own['constants_left']:+.2f} ln at M 6 and 30 km. If your terms are mean residuals "
            "against the backbone, they hold that "
            "too: subtract it, and the source and path terms, first."
        )


def _weak_imts(table: Table) -> Iterator[str]:
    data = table.about["data"]
    weak = {imt: basis for imt, basis in data.items() if basis["support"] < WEAK_SUPPORT}
    far = [imt for imt, basis in weak.items() if any("interpolated" in key for key in basis)]
    if on_prior := [imt for imt in weak if imt not in far]:
        yield f"Resting mostly on the prior, not on data: {listing(on_prior)}."
    if far:
        yield f"Far from the fitted periods, whose data say little there: {listing(far)}."
    lowest_frequency = min(map(imts.frequency, table.imts))
    if table.backbone == french.BACKBONE and lowest_frequency < french.PROVISIONAL_BELOW:
        yield "The French model is provisional below 1 Hz."


def _beyond_the_network(table: Table) -> Iterator[str]:
    from_stations, _ = table.sites.nearest(*table.places["station"].T)
    if len(from_stations) and from_stations.min() > _FAR_FROM_DATA:
        yield (
            f"Every site is more than {_FAR_FROM_DATA} km from the model's stations. Is longitude "
            "first?"
        )
    flatfiles = table.about["model"].get("flatfiles", ())
    reach = max((flatfile["rrup"][1] for flatfile in flatfiles), default=np.inf)
    if table.about["max_distance"] > 1.5 * reach:
        yield f"The model's records reach {reach:.0f} km: its path terms are extrapolated beyond."


def _version_1(table: Table) -> Iterator[str]:
    about, model = table.about, table.about["model"]
    if model["preset"] == "sung" or "spectral_shape" in about:
        yield (
            "This table of version 1 measures a path to the rupture's grid node, not by its "
            "Rrup. That matters most beside long faults with the hypocentre look-up. Rebuild it."
        )
    in_sigma = about["site_term"] == SITE_TERM_IN_SIGMA
    if in_sigma and about["sigma"].startswith("given") and table.sigma.kind != BACKBONE:
        yield (
            "This table of version 1 has the site-specific term neither in its branches nor added "
            "to the given sigma. Rebuild it, unless that sigma includes the term."
        )
    is_shipped_french = model.get("credit") and model["backbone"] == french.BACKBONE
    if is_shipped_french and len(model["flatfiles"]) > 1:
        yield (
            "This table of version 1 comes from an updated French model. If the update had "
            "frequencies other than 5 Hz, those near them lack the French records. Rebuild it."
        )
