"""What may make a table's numbers other than its user thinks."""

from collections.abc import Iterator

from oq_nonergodic.errors import listing
from oq_nonergodic.model import french
from oq_nonergodic.tables.description import describe_station
from oq_nonergodic.tables.sigma import BACKBONE
from oq_nonergodic.tables.table import SITE_TERM_IN_SIGMA, SITE_TERM_SAMPLED, Table


def cautions(table: Table) -> list[str]:
    """Return the cautions, for the screen and the report."""
    found = [*table.about.get("model_warnings", ()), *_stations_not_taken(table)]
    if "model" in table.about:  # not imported
        found += _site_term(table)
        if not table.about.get("follows_ruptures"):
            found += _version_1(table)
    return found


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
