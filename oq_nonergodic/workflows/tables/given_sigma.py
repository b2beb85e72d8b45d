"""The sigma that `--sigma` asks for, and the one that a site term alone takes by default."""

from dataclasses import replace

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.building.given_sigma.branches import SigmaBranches
from oq_nonergodic.building.given_sigma.classes import root_mean_square
from oq_nonergodic.building.given_sigma.reading import read_sigma_file
from oq_nonergodic.building.plan import TableBackbone
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.building.request.table_request import TableRequest
from oq_nonergodic.engine.converting.regions import CRUSTAL_GSIMS
from oq_nonergodic.engine.gsim import al_atik, definitions
from oq_nonergodic.engine.gsim import backbone as backbones
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.model import french
from oq_nonergodic.spectra import aleatory
from oq_nonergodic.tables.alternatives import SIGMA, Node
from oq_nonergodic.tables.sigma import SPLIT, WITHIN, Sigma, parse_sigma

_AL_ATIK = "Al Atik's (2015) single-station"
#: Where that model lacks an IMT, its sigma at this one is scaled to this share of the backbone's.
#: The share is an assumption. At PGA, that model has 0.8 to 1 times BooreEtAl2014's sigma.
_STAND_IN, _USUAL_SHARE = "SA(1)", 0.87
#: The backbone's sigma is then that at this distance in km and this Vs30 in m/s.
_DISTANCE, _VS30 = 30.0, 760.0


def _one_branch(sigma: Sigma, origin: str) -> SigmaBranches:
    return SigmaBranches(Node.without_choice(SIGMA), (sigma,), origin, {})


def given_sigma(
    request: TableRequest, backbone: TableBackbone, route: Route
) -> SigmaBranches | None:
    """Return the user's sigma for a table, or None if there is none for its region."""
    options, region = request.options, request.job.regions[0] if request.job else None
    if options.sigma is None:
        return None
    if options.sigma_file:
        file, region = read_sigma_file(options.sigma_file), None if region == "*" else region
        return file.branches(region, route) if region is None or file.covers(region) else None
    if options.has_single_station_sigma:
        if lacking := [imt for imt in route.ordinates if not al_atik.covers(imt)]:
            raise InputError(
                f"--sigma single-station has PGA, PGV and SA from 0.01 to 10 s, and no "
                f"{listing(lacking)}. Give a file of your own with --sigma."
            )
        if others := _not_crustal(request, backbone):
            notices.warn(
                "sigma-for-other-regions",
                f"{_AL_ATIK} sigma was fitted to shallow crustal earthquakes, and was not made "
                f"for {listing(others)}. In subduction zones tau is larger, about 0.45 against its "
                "0.34 from M 6.5, so the hazard from there may be too low. Give each region its "
                "own, with --sigma FILE.",
            )
        return _single_station(backbone, route)
    return _one_branch(*_from_text(options.sigma, backbone, route))


def default_sigma(request: TableRequest, backbone: TableBackbone, route: Route) -> SigmaBranches:
    """Return the sigma of a site term alone, where the user gives none.

    Al Atik's tau is that of crustal earthquakes. So other regions keep their backbones' tau, and
    take only her phi_SS, which differs little between regions.
    """
    branches = _single_station(backbone, route)
    others = _not_crustal(request, backbone)
    if not (others and any(map(al_atik.covers, route.ordinates))):
        return branches
    notices.warn(
        "sigma-for-other-regions",
        f"In {listing(others)}, sigma is each backbone's own tau with {_AL_ATIK} phi, which was "
        "fitted to shallow crustal earthquakes and not made for that region. To give your own, "
        "use --sigma FILE with a column region.",
    )
    central = branches.sigmas[len(branches.sigmas) // 2]
    sigmas = tuple(replace(one, kind=WITHIN, tau=central.tau) for one in branches.sigmas)
    return replace(branches, sigmas=sigmas, origin=f"each backbone's tau, with {_AL_ATIK} phi")


def without_branches(branches: SigmaBranches) -> SigmaBranches:
    """Return the root mean square of a sigma's branches, for realizations that cannot take them."""
    return _one_branch(root_mean_square(branches), f"{branches.origin}, without its branches")


def _not_crustal(request: TableRequest, backbone: TableBackbone) -> list[str]:
    """Return those of a table's regions that are not shallow crustal."""
    if request.job:
        return list(request.job.not_crustal)
    if backbone.text == french.BACKBONE:
        return []
    region = definitions.tectonic_region(backbones.instantiate(backbone.text, backbone.files))
    is_crustal = region is None or region in CRUSTAL_GSIMS
    return [] if is_crustal else [f"the region of {backbone.name}"]


def _single_station(backbone: TableBackbone, route: Route) -> SigmaBranches:
    lacking = [imt for imt in route.ordinates if not al_atik.covers(imt)]
    names = [_STAND_IN if imt in lacking else imt for imt in route.ordinates]
    magnitudes, tau, phi = al_atik.al_atik_2015(names)
    if lacking:
        rows = [route.ordinates.index(imt) for imt in lacking]
        central = np.hypot(tau, phi)[len(tau) // 2, rows]
        factor = _USUAL_SHARE * _ergodic_sigma(backbone, lacking, magnitudes) / central
        tau, phi = tau.copy(), phi.copy()
        tau[:, rows], phi[:, rows] = factor * tau[:, rows], factor * phi[:, rows]
    sigmas = tuple(
        Sigma(SPLIT, magnitudes, route.sd_by_imt(own_tau), route.sd_by_imt(own_phi))
        for own_tau, own_phi in zip(tau[:, :, None], phi[:, :, None], strict=True)
    )
    node, origin = Node(SIGMA, tuple(al_atik.BRANCHES), tuple(al_atik.WEIGHTS)), f"{_AL_ATIK} model"
    if lacking:
        scaled = f"{_USUAL_SHARE:g} times the backbone's"
        is_all = len(lacking) == len(names)
        origin = scaled if is_all else f"{origin}, and at {listing(lacking)} {scaled}"
    return SigmaBranches(node, sigmas, origin, {})


def _ergodic_sigma(backbone: TableBackbone, names: list[str], mag: np.ndarray) -> np.ndarray:
    """Return the backbone's sigma at IMTs that Al Atik's model lacks, by (IMT, magnitude)."""
    sigmas = backbone.sigmas(names, mag, np.full(len(mag), _DISTANCE), np.full(len(mag), _VS30))
    if not (known := np.isfinite(sigmas)).any(axis=1).all():
        raise InputError(
            f"No single-station sigma is published for {listing(names)}. Give one with --sigma."
        )
    notices.warn(
        "single-station-assumed",
        f"No single-station sigma is published for {listing(names)}. It is taken as "
        f"{_USUAL_SHARE:g} times that of {backbone.name}, a ratio that is usual for response "
        "spectra. Give your own with --sigma.",
    )
    return np.array(
        [np.interp(mag, mag[ok], one[ok]) for one, ok in zip(sigmas, known, strict=True)]
    )


def _from_text(text: object, backbone: TableBackbone, route: Route) -> tuple[Sigma, str]:
    if str(text).lower() == "published":
        if backbone.name not in aleatory.PUBLISHED:
            raise InputError(
                f"Sigma is published only for {listing(aleatory.PUBLISHED)}. Choose another "
                "--sigma."
            )
        text = aleatory.PUBLISHED[backbone.name]
    is_by_period = str(text).strip().upper() in aleatory.PUBLISHED.values()
    as_published = route.through_rvt and is_by_period
    origin = f"published for California with {text}" if as_published else f"given: {text}"
    if not is_by_period:  # the user's numbers are those of each IMT, an average included
        return parse_sigma(str(text), tuple(route.imts)), origin
    sigma = parse_sigma(str(text), tuple(route.ordinates))
    return replace(sigma, tau=route.sd_by_imt(sigma.tau), phi=route.sd_by_imt(sigma.phi)), origin
