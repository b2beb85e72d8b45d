"""Tables of response-spectral factors from a model of Fourier amplitudes."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.interpolation import hats
from oq_nonergodic.model import borrowing, correlation
from oq_nonergodic.model.model import Model
from oq_nonergodic.model.prediction import mean_adjustments
from oq_nonergodic.spectra import aleatory, rvt, seismology
from oq_nonergodic.spectra.aleatory import MixedEffects
from oq_nonergodic.spectra.converter import Converter, Shape, ergodic_power, fewest_magnitudes
from oq_nonergodic.tables.building import assemble, lay_out, site_specific_sd
from oq_nonergodic.tables.drawing import draw_parts
from oq_nonergodic.tables.grid import Grid
from oq_nonergodic.tables.options import NET, TableOptions
from oq_nonergodic.tables.parts import Parts
from oq_nonergodic.tables.sigma import SPLIT, Sigma, parse_sigma, site_term_remark
from oq_nonergodic.tables.sites import Sites
from oq_nonergodic.tables.table import Table

SPACING = 0.2
PERIODS = (0.01, 10.0)
#: Frequencies without data are thinned to this step in ln frequency, an oscillator's bandwidth.
_FREQUENCY_STEP = 0.1
_MAGNITUDE_STEP = 0.125
#: The largest error of linear interpolation in magnitude among the probes. The worst of all
#: the nodes is larger, and is to stay under 0.02.
_MAGNITUDE_TOLERANCE, _PROBES = 0.011, 200
log = logging.getLogger(__name__)


def bands(model: Model) -> list[str]:
    """Return the model's EAS frequencies that the conversion uses, in rising order."""
    kept: list[str] = []
    for imt in sorted((i for i in model.fits if imts.family(i) == "EAS"), key=imts.frequency):
        apart = (
            not kept or np.log(imts.frequency(imt) / imts.frequency(kept[-1])) >= _FREQUENCY_STEP
        )
        if apart or model.records_at(imt):
            kept.append(imt)
    if len(kept) < 2:
        raise InputError(
            f"Response spectra need a model of EAS at several frequencies; this one has "
            f"{listing(model.fits)}. Ask for one of those, or fit more frequencies."
        )
    return kept


def _periods(names: Sequence[str]) -> np.ndarray:
    periods = np.array([1 / imts.frequency(imt) for imt in names])
    if outside := [
        i
        for i, t in zip(names, periods, strict=True)
        if not PERIODS[0] <= round(t, 9) <= PERIODS[1]
    ]:
        raise InputError(
            f"Periods run from {PERIODS[0]:g} to {PERIODS[1]:g} s. Leave out {listing(outside)}."
        )
    return periods


def _converter(
    model: Model,
    shape: Shape,
    names: Sequence[str],
    span: Sequence[float],
    vs30: np.ndarray,
    step: float,
) -> Converter:
    magnitudes = np.linspace(span[0], span[1], max(2, int(np.ceil((span[1] - span[0]) / step)) + 1))
    frequencies = np.array([imts.frequency(imt) for imt in bands(model)])
    return Converter.of(shape, frequencies, _periods(names), magnitudes, vs30)


def record_factors(
    model: Model, shape: Shape, records: pd.DataFrame, names: Sequence[str]
) -> np.ndarray:
    """Return the ln factors of the posterior mean spectra, with axes (IMT, record)."""
    mag, rrup, vs30 = (records[name].to_numpy() for name in ("mag", "rrup", "vs30"))
    converter = _converter(model, shape, names, (mag.min(), mag.max() + 0.01), vs30, 0.5)
    spectra = mean_adjustments(model, records, bands(model))[:, :, None, None]
    factors = converter.factors(spectra, np.maximum(rrup, 0.1), vs30)[..., 0]
    return np.einsum("ipm,pm->ip", factors, hats(converter.magnitudes, mag))


def fit_residuals(
    model: Model, shape: Shape, records: pd.DataFrame, residuals: pd.DataFrame
) -> dict[str, MixedEffects]:
    """Fit the constant shift and sigma to what the factors leave of PSA residuals, by IMT."""
    left = residuals - record_factors(model, shape, records, list(residuals)).T
    return {
        imt: aleatory.fit_mixed_effects(
            *(
                column[left[imt].notna()].to_numpy()
                for column in (left[imt], records["event_id"], records["mag"])
            )
        )
        for imt in left
    }


def _sigma(
    model: Model,
    converter: Converter,
    sites: Sites,
    names: Sequence[str],
    options: TableOptions,
    fitted: Mapping[str, MixedEffects],
) -> tuple[Sigma, str]:
    used, site_class = bands(model), converter.class_of(sites.vs30)

    def carry(sd_by_kind: dict[str, list[float]]) -> np.ndarray:
        covariance = sum(
            np.outer(sd, sd) * correlation.matrix(model.correlation, kind, used)
            for kind, sd in sd_by_kind.items()
        )
        return aleatory.carried(converter, np.asarray(covariance))[:, site_class]

    site = {"station": [site_specific_sd(model, imt) * options.aleatory_site_term for imt in used]}
    if options.sigma is None and not fitted:
        log.warning(
            "Sigma is the EAS model's, carried through RVT. In California that is lower than PSA "
            "recordings of M 5 show at short periods. Consider --psa-residuals or --sigma."
        )
        tau = carry({"event": [model.fits[imt].tau for imt in used]})
        phi = carry({correlation.WITHIN: [model.fits[imt].phi for imt in used]} | site)
        return Sigma(SPLIT, converter.magnitudes, tau, phi), "the EAS model's, carried through RVT"
    if options.sigma is None:
        tau, phi = (np.array([[getattr(fitted[imt], x)] for imt in names]) for x in ("tau", "phi"))
        sigma, origin = Sigma(SPLIT, aleatory.MAGNITUDES, tau, phi), "fitted to PSA residuals"
    elif str(options.sigma).upper() in aleatory.PUBLISHED.values():
        sigma, origin = (
            parse_sigma(options.sigma, tuple(names)),
            f"published for California with {options.sigma}",
        )
    else:
        sigma, origin = parse_sigma(options.sigma, tuple(names)), f"given: {options.sigma}"
    if options.aleatory_site_term:
        return sigma.with_site_term(carry(site), converter.magnitudes), origin + site_term_remark(
            sigma
        )
    return sigma, origin


def _thin_magnitudes(parts: Parts, converter: Converter, windows: Grid) -> Converter:
    """Keep the magnitudes that a spread of sites and nodes needs."""
    generator = np.random.default_rng(0)
    site = generator.integers(len(parts.sites), size=_PROBES)
    lon, lat = windows.position(site, generator.integers(windows.nodes, size=_PROBES))
    node = parts.grid.nearest(*parts.grid.steps(site, lon, lat))
    factors = replace(parts, converter=converter).at(list(range(len(converter.offset))), site, node)
    by_magnitude = np.moveaxis(factors, 2, 0).reshape(len(converter.magnitudes), -1)
    return converter.at_magnitudes(
        fewest_magnitudes(by_magnitude, converter.magnitudes, _MAGNITUDE_TOLERANCE)
    )


def _support(
    model: Model, shape: Shape, names: Sequence[str], vs30: float, by_band: Sequence[float]
) -> np.ndarray:
    """Average the frequencies' support over each oscillator's response to M 6 at 30 km."""
    used, fine = bands(model), np.log(seismology.FREQUENCIES)
    logs = np.log([imts.frequency(imt) for imt in used])
    support = np.interp(fine, logs, by_band)
    beyond = np.abs(fine - np.clip(fine, logs[0], logs[-1]))
    support *= correlation.curve(beyond, *correlation.parameters(model.correlation, "station")) ** 2
    power = ergodic_power(
        shape, np.array([6.0]), np.array([aleatory.REFERENCE_DISTANCE]), np.array([vs30])
    )
    response = power.T * rvt.moment_weights(seismology.FREQUENCIES, _periods(names))[:, 0]
    return support @ response / response.sum(axis=0)


def build_response_table(
    model: Model,
    sites: Sites,
    names: Sequence[str],
    options: TableOptions,
    shape: Shape,
    fitted: Mapping[str, MixedEffects] | None = None,
) -> Table:
    """Build a table of PGA and SA from an EAS model whose ergodic spectrum is ``shape``."""
    if options.nine_branches:
        raise InputError("--nine-branches needs a model fitted at the table's own IMTs.")
    if options.layout == NET:
        log.info("Response spectra follow each rupture's distance, so the table keeps its parts.")
    used, fitted = bands(model), fitted or {}
    world, windows = lay_out(model, sites, len(used), options, SPACING)
    converter = _converter(
        model, shape, names, options.magnitude_range, sites.vs30, _MAGNITUDE_STEP
    )
    drawn = draw_parts(world, used, options, None)
    converter = _thin_magnitudes(drawn.parts, converter, windows)
    sigma, origin = _sigma(model, converter, sites, names, options, fitted)
    offset = np.array([fitted[imt].shift if fitted else 0.0 for imt in names])
    parts = replace(drawn.parts, converter=replace(converter, offset=offset))
    table = assemble(world, replace(drawn, parts=parts), names, sigma, options)
    coherent = not options.independent_frequencies
    by_band = [borrowing.data_support(model, i, coherent, drawn.variance_left[i]) for i in used]
    support = _support(model, shape, names, float(np.median(sites.vs30)), by_band)
    by_records = sorted(used, key=lambda imt: -model.records_at(imt))
    measured = listing((imt for imt in by_records if model.records_at(imt)), 3)
    basis = {
        imt: {
            "support": round(float(share), 3),
            "records": 0,
            "informed_by": f"{measured}, through RVT",
        }
        for imt, share in zip(names, support, strict=True)
    }
    extra = (
        {"constant_shift": dict(zip(names, offset.round(4).tolist(), strict=True))}
        if fitted
        else {}
    )
    return replace(table, about=table.about | {"sigma": origin, "data": basis} | extra)
