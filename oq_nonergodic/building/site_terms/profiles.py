"""Site terms in full: a mean, an sd and an aleatory sd by IMT and ln level, for each profile."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from oq_nonergodic.building.given_files.knots import Knots, KnotsByImt, neighbours
from oq_nonergodic.building.request.routes import Route
from oq_nonergodic.errors import InputError
from oq_nonergodic.model import correlation

WHAT = "Site terms"
#: The most that profiles, IMTs, distinct sites and levels may multiply to.
MAX_ENTRIES = 5_000_000


def weak_motion(
    profiles: Sequence[KnotsByImt], weights: Sequence[float], wanted: Sequence[str]
) -> tuple[tuple[str, ...], np.ndarray, str]:
    """Return the IMTs that all profiles reach, their mixture's mean and sd, and their origin.

    With m and s a profile's mean and sd at its lowest level, the mixture has the mean
    M = sum of w m, and the variance sum of w (s^2 + (m - M)^2).
    """
    first = profiles[0]
    if len(profiles) == 1:
        return first.imts, first.values[first.starts[:-1], :2], first.origin
    named = dict.fromkeys([*(imt for one in profiles for imt in one.imts), *wanted])
    names = tuple(imt for imt in named if all(neighbours(imt, one.imts) for one in profiles))
    lowest = [[_lowest(one, imt) for imt in names] for one in profiles]
    mean, sd, _ = np.reshape(lowest, (len(profiles), len(names), 3)).T
    overall = mean @ weights
    variance = (sd**2 + (mean - overall[:, None]) ** 2) @ weights
    return names, np.column_stack([overall, np.sqrt(variance)]), first.origin


def _lowest(profile: KnotsByImt, imt: str) -> np.ndarray:
    rows = neighbours(imt, profile.imts)
    return np.sum([weight * profile.values[profile.starts[i]] for i, weight in rows], axis=0)


def tabulate(
    by_curve: Sequence[Sequence[KnotsByImt]], route: Route, is_nonlinear: bool
) -> np.ndarray:
    """Return ln level and the three values, with axes (4, profile, IMT, curve, level)."""
    shape = len(by_curve), len(by_curve[0]), len(route.imts)
    _check_size(shape, 1, by_curve[0][0].origin)
    knots = [_at(one, imt, route) for own in by_curve for one in own for imt in route.imts]
    count = max(2, *(len(one.finite) for one in knots)) if is_nonlinear else 1
    _check_size(shape, count, by_curve[0][0].origin)
    table = np.array([_padded(one, count) for one in knots]).reshape(*shape, count, 4)
    return np.ascontiguousarray(table.transpose(4, 1, 2, 0, 3))


def _check_size(shape: tuple[int, int, int], levels: int, origin: str) -> None:
    curves, profiles, imts = shape
    if (size := curves * profiles * imts * levels) > MAX_ENTRIES:
        raise InputError(
            f"{origin} is too large: its sites ({curves:,}), branches ({profiles}), the IMTs "
            f"({imts}) and its levels multiply to at least {size:,}; the limit is "
            f"{MAX_ENTRIES:,}. Divide the sites among several jobs, or keep fewer levels."
        )


def _padded(knots: Knots, count: int) -> np.ndarray:
    """Return ``count`` rows of ln level and values, which carry on above the last knot."""
    own = knots.finite if count > 1 and len(knots.finite) else np.zeros(1)
    positions = np.append(own, own[-1] + np.arange(1, count - len(own) + 1))
    return np.column_stack([positions, knots.at(positions)])


def _at(profile: KnotsByImt, imt: str, route: Route) -> Knots:
    """Return an IMT's knots. An AvgSA without rows is the mean of its ordinates."""
    if imt not in route.averages or profile.has(imt):
        return profile.at(imt, WHAT)
    names = route.ordinates_of(imt)
    ordinates = [profile.at(name, WHAT) for name in names]
    if any(one.varies for one in ordinates):
        raise InputError(
            f"{profile.origin} has no rows for {imt}, and its terms change with the level at the "
            f"periods that {imt} averages. A level of {imt} does not fix theirs: add rows for it "
            "under the header imt, or leave that IMT out."
        )
    mean, sd, aleatory_sd = np.array([one.values[0] for one in ordinates]).T
    of_mean = np.sqrt(sd @ _between(tuple(names)) @ sd) / len(names)
    values = [mean.mean(), of_mean, route.averages[imt].sd(aleatory_sd)]
    return Knots(np.array([np.nan]), np.array([values]))


@lru_cache(maxsize=64)
def _between(ordinates: tuple[str, ...]) -> np.ndarray:
    """Return the correlation of a site's term between periods."""
    return correlation.matrix({}, "station", ordinates)
