"""The route from Fourier terms to response spectra, by random vibration theory.

The draws stay those of EAS. The table gets a `Converter`, which a run applies to each rupture,
and by default an `Anchor`, which ties the result to the backbone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from oq_nonergodic import imts, notices
from oq_nonergodic.building import model_sigma
from oq_nonergodic.building.domain import SimulationDomain
from oq_nonergodic.building.plan import Plan, RvtInputs
from oq_nonergodic.building.sampling.drawn import DrawnTerms
from oq_nonergodic.building.table_imts import anchoring
from oq_nonergodic.building.table_imts.anchor_at_sites import fit_to_sites
from oq_nonergodic.building.table_imts.carried import AtTableImts, data_support, with_site_term
from oq_nonergodic.building.table_imts.site_response import site_response
from oq_nonergodic.errors import listing
from oq_nonergodic.interpolation import linear_weights
from oq_nonergodic.model import correlation
from oq_nonergodic.spectra import aleatory, seismology
from oq_nonergodic.spectra.converter import (
    Converter,
    ErgodicSpectrum,
    ergodic_power,
    fewest_magnitudes,
)
from oq_nonergodic.spectra.rvt import moment_weights
from oq_nonergodic.tables.layouts.terms import SampledTerms
from oq_nonergodic.tables.origin import Basis
from oq_nonergodic.tables.response.site_response import SiteResponse
from oq_nonergodic.tables.response.spectra import ResponseSpectra
from oq_nonergodic.tables.sigma import SPLIT, Sigma

#: The step between the candidates from which a table's magnitudes are chosen.
_MAGNITUDE_STEP = 0.125
#: The largest error of linear interpolation in magnitude among the probes. The worst of all
#: the nodes is larger, and is to stay under 0.02.
_MAGNITUDE_TOLERANCE, _PROBES = 0.011, 200


def to_response_spectra(domain: SimulationDomain, drawn: DrawnTerms, rvt: RvtInputs) -> AtTableImts:
    """Take the route through random vibration theory."""
    plan, route = domain.plan, domain.plan.route
    magnitudes = spaced_magnitudes(*plan.options.magnitude_range, _MAGNITUDE_STEP)
    converter = converter_for(
        rvt.spectrum, rvt.frequencies, route.ordinates, magnitudes, plan.sites.vs30
    )
    if route.averages:
        converter = replace(converter, averaging=route.averaging)
    own = plan.site_terms_at_ordinates
    response, variance = site_response(plan, own, converter) if own else (None, None)
    drawn = _with_converter(drawn, converter)
    if plan.is_anchored:
        carried = _anchored(domain, drawn, rvt, response)
    else:
        carried = _as_published(domain, drawn, rvt)
    if response:
        response = SiteResponse(*map(converter.averaged, (response.mean, response.deviations)))
    basis = _basis(plan, rvt, drawn)
    return replace(carried, basis=basis, site_response=response, own_variance=variance)


def _with_converter(
    drawn: DrawnTerms, converter: Converter, strata: np.ndarray | None = None
) -> DrawnTerms:
    """The frequencies' strata are dropped, since they do not rank the realizations of a period."""
    return replace(drawn, terms=replace(drawn.terms, converter=converter), strata=strata)


def _anchored(
    domain: SimulationDomain, drawn: DrawnTerms, rvt: RvtInputs, response: SiteResponse | None
) -> AtTableImts:
    """Scale the factors to keep the backbone's variance, and without data its median too."""
    plan, terms, converter = domain.plan, drawn.terms, drawn.terms.converter
    assert converter is not None
    division, (site, node) = anchoring.divide(plan, drawn, converter), _probes(domain, terms)
    means, deviations = division.anchor.factors(
        terms,
        list(range(converter.imt_count)),
        list(range(len(converter.magnitudes))),
        (site, node),
        {"rrup": terms.reference_ruptures(site, node)["rrup"]},
    )
    fewest = _fewest_magnitudes(means[..., None] + deviations, converter)
    converter, division = converter.at_magnitudes(fewest), division.at_magnitudes(fewest)
    anchor, strata = fit_to_sites(plan, drawn, converter, division, response)
    if anchor.sets_sigma:
        sigma = division.sigma(converter, plan.sites.vs30)
        origin = "the model's share of each backbone's own"
        origin += ", with the site-specific term" if plan.site_term_in_sigma else ""
    else:
        sigma, origin = _sigma(plan, rvt, converter)
    return AtTableImts(_with_converter(drawn, converter, strata), sigma, origin, {}, anchor)


def _as_published(domain: SimulationDomain, drawn: DrawnTerms, rvt: RvtInputs) -> AtTableImts:
    """Take each realization's factor as random vibration theory gives it."""
    plan, terms, converter = domain.plan, drawn.terms, drawn.terms.converter
    assert converter is not None
    factors = ResponseSpectra(terms).factors(
        list(range(converter.imt_count)), *_probes(domain, terms)
    )
    converter = converter.at_magnitudes(_fewest_magnitudes(factors, converter))
    sigma, origin = _sigma(plan, rvt, converter)
    if rvt.psa_fits:
        shifts = np.array([rvt.psa_fits[imt].shift for imt in plan.imts])
        converter = replace(converter, offset=shifts)
    return AtTableImts(_with_converter(drawn, converter), sigma, origin, {})


def spaced_magnitudes(low: float, high: float, most_apart: float) -> np.ndarray:
    """Return evenly spaced magnitudes that include both ends."""
    return np.linspace(low, high, max(2, int(np.ceil((high - low) / most_apart)) + 1))


def converter_for(
    spectrum: ErgodicSpectrum,
    frequencies: Sequence[str],
    names: Sequence[str],
    magnitudes: np.ndarray,
    vs30: np.ndarray,
) -> Converter:
    """Return the converter from EAS at some frequencies to the PGA and SA that are named."""
    hertz = np.array([imts.frequency(imt) for imt in frequencies])
    periods = np.array([imts.period(imt) for imt in names])
    return Converter.of(spectrum, hertz, periods, magnitudes, vs30)


def _probes(domain: SimulationDomain, terms: SampledTerms) -> tuple[np.ndarray, np.ndarray]:
    """Return random pairs of site and node, at which to test the interpolation in magnitude."""
    generator, site_grids = np.random.default_rng(0), domain.site_grids
    site = generator.integers(len(terms.sites), size=_PROBES)
    lon, lat = site_grids.position(site, generator.integers(site_grids.nodes, size=_PROBES))
    return site, terms.grid.nearest_node(site, lon, lat)


def _fewest_magnitudes(factors: np.ndarray, converter: Converter) -> list[int]:
    """Return the fewest of a converter's magnitudes between which the factors are nearly linear.

    ``factors`` has axes (IMT, probe, magnitude, realization).
    """
    by_magnitude = np.moveaxis(factors, 2, 0).reshape(len(converter.magnitudes), -1)
    return fewest_magnitudes(by_magnitude, converter.magnitudes, _MAGNITUDE_TOLERANCE)


def _sigma(plan: Plan, rvt: RvtInputs, converter: Converter) -> tuple[Sigma, str]:
    """Return the user's sigma, else that of the PSA residuals, else the EAS model's."""
    if plan.given_sigma is None and not rvt.psa_fits:
        return _propagated_sigma(plan, converter), "the EAS model's, carried through RVT"
    sigma, origin = plan.given_sigma or (_fitted_sigma(plan, rvt), "fitted to PSA residuals")
    if not plan.site_term_in_sigma:
        return sigma, origin
    mag = _sigma_magnitudes(plan, converter)
    site_sds = model_sigma.site_specific_sds(plan.model, rvt.frequencies, mag)
    site_sd = _propagated_sd(plan, converter, mag, {"station": site_sds})
    return with_site_term(sigma, origin, site_sd, mag)


def _sigma_magnitudes(plan: Plan, converter: Converter) -> np.ndarray:
    if not plan.model.structure.tapers:
        return converter.magnitudes
    return np.union1d(converter.magnitudes, model_sigma.sigma_magnitudes(plan.model))


def _fitted_sigma(plan: Plan, rvt: RvtInputs) -> Sigma:
    tau = np.array([rvt.psa_fits[imt].tau for imt in plan.imts])
    phi = np.array([rvt.psa_fits[imt].phi for imt in plan.imts])
    return Sigma(SPLIT, aleatory.MAGNITUDES, tau[:, None], phi[:, None])


def _propagated_sigma(plan: Plan, converter: Converter) -> Sigma:
    notices.warn(
        "fourier-sigma",
        "Sigma is the EAS model's, carried through RVT. In California that is lower than PSA "
        "recordings of M 5 show at short periods. Consider --sigma, or tables --psa-residuals.",
    )
    mag = _sigma_magnitudes(plan, converter)
    fourier_tau, fourier_phi = model_sigma.aleatory_sds(plan.model, plan.sampled_imts, mag)
    within_event = {correlation.WITHIN: fourier_phi}
    if plan.site_term_in_sigma:
        within_event["station"] = model_sigma.site_specific_sds(plan.model, plan.sampled_imts, mag)
    tau = _propagated_sd(plan, converter, mag, {"event": fourier_tau})
    return Sigma(SPLIT, mag, tau, _propagated_sd(plan, converter, mag, within_event))


def _propagated_sd(
    plan: Plan, converter: Converter, mag: np.ndarray, sds_by_kind: dict[str, np.ndarray]
) -> np.ndarray:
    """Return the sd of ln PSA, with axes (IMT, site, magnitude), that some kinds of term cause.

    Their sds have axes (frequency, magnitude). Between frequencies i and j, ln EAS has the
    covariance: sum over kinds of sd_i sd_j rho_ij. An average combines the sds of its periods by
    the backbone's correlation.
    """
    covariances = sum(
        sds.T[:, :, None]
        * sds.T[:, None]
        * correlation.matrix(plan.model.correlation, kind, plan.sampled_imts)
        for kind, sds in sds_by_kind.items()
    )
    distinct, which = np.unique(covariances, axis=0, return_inverse=True)
    each_period = replace(converter, averaging=None)
    propagated = np.array([aleatory.propagated_sd(each_period, one) for one in distinct])
    at_own_magnitude = linear_weights(converter.magnitudes, mag)
    by_period = np.einsum("mpck,mk->pcm", propagated[which.ravel()], at_own_magnitude)
    return plan.route.sd_by_imt(by_period)[:, converter.class_of(plan.sites.vs30)]


def _basis(plan: Plan, rvt: RvtInputs, drawn: DrawnTerms) -> dict[str, Basis]:
    recorded = [imt for imt in rvt.frequencies if plan.model.records_at(imt)]
    most_recorded = listing(sorted(recorded, key=lambda imt: -plan.model.records_at(imt)), 3)
    informed_by = f"{most_recorded}, through RVT"
    return {
        imt: Basis(support=round(float(support), 3), records=0, informed_by=informed_by)
        for imt, support in zip(plan.imts, _data_support(plan, rvt, drawn), strict=True)
    }


def _data_support(plan: Plan, rvt: RvtInputs, drawn: DrawnTerms) -> np.ndarray:
    """Return how far each IMT rests on data, from 0 to 1.

    That is the frequencies' support, averaged over its oscillator's response to M 6 at 30 km.
    Beyond the model's frequencies, the support falls as the square of the site-specific term's
    correlation with the nearest of them.
    """
    fine = np.log(seismology.FREQUENCIES)
    sampled = np.log([imts.frequency(imt) for imt in rvt.frequencies])
    by_frequency = [data_support(plan, drawn, imt) for imt in rvt.frequencies]
    beyond = np.abs(fine - np.clip(fine, sampled[0], sampled[-1]))
    rho = correlation.curve(beyond, *correlation.parameters(plan.model.correlation, "station"))
    support = np.interp(fine, sampled, by_frequency) * rho**2

    mag, rrup = np.array([6.0]), np.array([aleatory.REFERENCE_DISTANCE])
    vs30 = np.median(plan.sites.vs30, keepdims=True)
    periods = np.array([imts.period(imt) for imt in plan.route.ordinates])
    zeroth_moment = moment_weights(seismology.FREQUENCIES, periods)[:, 0]
    response = ergodic_power(rvt.spectrum, mag, rrup, vs30).T * zeroth_moment
    return plan.route.averaging @ (support @ response / response.sum(axis=0))
