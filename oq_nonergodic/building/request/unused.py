"""The options that cannot act on a table, and their refusal.

An option is not counted as unused if what it asks for is true anyway, as are a seed where nothing
is random, and independent frequencies in a table of one IMT.
"""

from collections.abc import Mapping, Sequence

from oq_nonergodic import notices
from oq_nonergodic.building.request.options import NET, PATCHES, SPECIFIC, TableOptions
from oq_nonergodic.building.request.routes import Route, own_layout
from oq_nonergodic.building.request.table_request import TableRequest
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.fitted.model import Model
from oq_nonergodic.tables.sigma import BACKBONE

#: By the name of a field of `TableOptions`, or by `SHAPE`: why it cannot act.
Reasons = Mapping[str, str]
SHAPE = "spectral_shape"
#: These set how a table is drawn or stored, or belong to another route. Where they cannot act, the
#: hazard is still the one that was asked for. So a program may use one `TableOptions` for tables
#: of several kinds, and is only warned.
HARMLESS = {
    *("realizations", "spacing", "layout", "max_distance"),
    *("magnitude_range", "fourier_variance", "same_terms"),
}


def unused_by_model(request: TableRequest, model: Model, route: Route) -> Reasons:
    """Return the options that cannot act on a fitted model's table."""
    options, reasons = request.options, {}
    if request.job:
        reasons["max_distance"] = "the job sets the distance"
    if not route.through_rvt:
        reasons |= dict.fromkeys(
            (SHAPE, "magnitude_range", "fourier_variance"),
            f"it is for PGA and SA from an EAS model, and the model gives {listing(route.imts)} "
            "without random vibration theory, at any magnitude",
        )
    if not model.evidence.serves_other_backbones:
        reasons["same_terms"] = (
            f"it is for a model of paths, and a {model.structure.preset} model always gives every "
            "backbone the same terms"
        )
    if options.nine_branches and options.realizations != 9:
        reasons["realizations"] = "--nine-branches takes the place of the realizations"
    if own_layout(model) == PATCHES:
        reasons["layout"] = "a model of paths has a layout of its own, in patches"
    elif options.layout == NET and route.through_rvt:
        reasons["layout"] = "response spectra from EAS follow each rupture, and so need the parts"
    elif options.layout == NET and route.derived:
        reasons["layout"] = "interpolated and averaged IMTs need the parts"
    if why := why_total_is_not_kept(options, model, route):
        reasons["keep_total_variance"] = why
    return reasons


def why_total_is_not_kept(options: TableOptions, model: Model, route: Route) -> str | None:
    """Return the reason why a table's branches cannot make up for its sigma, if there is one."""
    if options.sigma is None:
        return "it makes up for a --sigma of your own, and none is given"
    if str(options.sigma).strip().lower() == BACKBONE:
        return "a backbone's own sigma is already a total, and leaves nothing for the branches"
    if route.through_rvt:
        return (
            "it is for a model that was fitted at the table's own kind of IMT, and these response "
            "spectra come from EAS through random vibration theory"
        )
    if options.nine_branches:
        return "--nine-branches leaves part of the epistemic variance in sigma"
    if options.realizations == 1 and own_layout(model) != PATCHES:
        return "a single realization has no spread to scale"
    return None


def unused_by_site(options: TableOptions) -> Reasons:
    """Return the options that cannot act on a table of the site alone."""
    acting = {"realizations", "seed", "independent_frequencies", "known_site_term", "site_terms"}
    reasons = dict.fromkeys(
        {SHAPE, *options.asked_for} - acting - {"sigma", "site_terms_replace"},
        "--model site has a site term alone, with no grid, no recordings and no other terms",
    )
    if options.site_terms_replace == SPECIFIC:
        reasons["site_terms_replace"] = "--model site takes your terms as the whole site effect"
    if options.has_published_sigma:
        reasons["sigma"] = (
            "that sigma lacks the variance of source and path terms, and --model site has none"
        )
    return reasons


def unused_by_null(options: TableOptions) -> Reasons:
    """Return the options that cannot act on the null model's table. That is nearly all."""
    holding = {"lookup", "seed", "independent_frequencies", "aleatory_site_term"}
    if options.realizations == 1:
        holding.add("realizations")
    if str(options.sigma).strip().lower() == BACKBONE:
        holding.add("sigma")
    return dict.fromkeys(
        {SHAPE, *options.asked_for} - holding,
        "--model null changes nothing, and gives each backbone one branch with its own median and "
        "sigma",
    )


def check_used(options: TableOptions, shape: str | None, by_table: Sequence[Reasons]) -> None:
    """Refuse each option that was asked for and can act on none of some tables, or warn of it."""
    for name in [*options.asked_for, *([SHAPE] if shape else [])]:
        if not all(name in reasons for reasons in by_table):
            continue
        flag = "--station" if name == "stations" else f"--{name.replace('_', '-')}"
        why = "; ".join(dict.fromkeys(reasons[name] for reasons in by_table))
        message = f"{flag} does nothing here: {why}. Drop it."
        if name in options.explicit or name not in HARMLESS:
            raise InputError(message)
        notices.warn("unused-option", message)
