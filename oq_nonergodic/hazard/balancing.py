"""Choosing which realizations take which class of sigma, so that the mean hazard stays steady.

The user's weighted alternatives are dealt in the same way.

Sigma is independent of the adjustments. But a mean hazard rests on the few highest realizations,
and would move with the classes that those happened to get. With w_k a realization's share of a
site's hazard, and x_k its class's score, that error is about

    a sum of w_k x_k + (a^2 / 2) sum of w_k (x_k^2 - 1),

where a is the change in ln rate for one sd of ln sigma. We exchange the classes of pairs of
realizations until the squares of both parts, added over the sites and IMTs, fall no further.
"""

import itertools

import numpy as np

from oq_nonergodic.hazard.stratification import AZIMUTHS, nearby_sources
from oq_nonergodic.tables.lookup import look_up_points
from oq_nonergodic.tables.table import Table

#: A typical a: epsilon^2 times the sd of ln sigma.
_SENSITIVITY = 0.6
#: The shares are those of these magnitudes, and of these slopes of ln rate against ln motion. The
#: negative slope stands for the low fractiles.
_MAGNITUDES, _SLOPES = (6.0, 7.5), (-2.0, 2.0, 4.0)
#: One deal cannot suit many sites, so a map is thinned to this number.
_MOST_SITES = 20
#: Only so many realizations, those with the largest shares, exchange their classes.
_MOST_EXCHANGED = 300


def hazard_shares(table: Table) -> np.ndarray:
    """Return typical shares w, with axes (case, realization).

    They are proportional to exp(slope times the adjustment). That is averaged over the sources
    around a site, or over the nearest ones alone.
    """
    sites, averages = table.sites, []
    chosen = np.unique(np.linspace(0, len(sites) - 1, _MOST_SITES).round().astype(int))
    for site, imt, mag in itertools.product(chosen, table.imts, _MAGNITUDES):
        near = nearby_sources(sites.lon[[site]], sites.lat[[site]], table.origin.max_distance)
        values = look_up_points(table, site, imt, near.lon, near.lat, mag).realizations(0)
        averages += [values @ near.weight, values[:, :AZIMUTHS].mean(axis=1)]
    rates = np.exp(np.multiply.outer(_SLOPES, averages)).reshape(-1, table.realizations)
    return rates / rates.sum(axis=1, keepdims=True)


def balanced(dealt: np.ndarray, scores: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the classes that were ``dealt``, in the order that leaves the least error.

    ``scores`` holds each class's x, and ``shares`` has axes (case, realization).
    """
    effects = np.column_stack([scores, _SENSITIVITY / 2 * (scores**2 - 1)])
    return dealt[balanced_order(effects[dealt], shares)]


def balanced_order(effects: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return which row of ``effects`` each realization should take.

    A row holds some relative changes of the rates, each of which averages zero over the rows. Each
    step makes the exchange that most lowers the squares of their sums, weighted by the ``shares``.
    """
    free = np.argsort(-(shares**2).sum(axis=0), kind="stable")[:_MOST_EXCHANGED]
    products = shares[:, free].T @ shares[:, free]
    apart = products.diagonal() + products.diagonal()[:, None] - 2 * products
    order = np.arange(len(effects))
    for _ in free:
        own, pull = effects[order[free]], shares[:, free].T @ (shares @ effects[order])
        step = own - own[:, None]
        change = (step * (2 * (pull[:, None] - pull) + apart[..., None] * step)).sum(axis=-1)
        if change.min() > -1e-6 * products.trace():
            break
        pair = free[list(np.unravel_index(change.argmin(), change.shape))]
        order[pair] = order[pair[::-1]]
    return order
