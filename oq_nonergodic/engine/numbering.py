"""The checks that the engine can give each site and each branch a number of its own."""

import numpy as np

from oq_nonergodic.errors import InputError

#: The engine numbers the branches of all its sets of sources in 16 bits, and does not check.
MOST_BRANCHES = 2**16
#: Where we number them ourselves, the engine still holds a rate for each at every site and level.
_MOST_RATES = 200_000_000


def most_branches_at(sites: int, levels: int) -> int:
    """Return how many branches a job may have if we store its rates, with numbers of 32 bits."""
    return max(MOST_BRANCHES, _MOST_RATES // (sites * levels))


def check_branch_count(count: int, most: int | None = None) -> None:
    """Refuse a job with too many branches, each counted for every set of sources that takes it."""
    if count > (most := most or MOST_BRANCHES):
        raise InputError(
            f"The job has {count:,} pairs of a branch and a set of sources, and the engine can "
            f"take {most:,}. Use fewer --realizations or samples, or --marginal."
        )


def check_numbering(sites: np.ndarray, job: object) -> None:
    """Refuse a complete site collection's array if its ``sids`` do not count its rows.

    When override_vs30 repeats some sites, the engine leaves the others their old numbers.
    """
    if len(wrong := np.flatnonzero(sites["sids"] != np.arange(len(sites)))):
        site = sites[wrong[0]]
        raise InputError(
            f"In {job}, the engine gives the site ({site['lon']:.5f}, {site['lat']:.5f}) the "
            "number of another, so it adds their hazards there and leaves none here. It does that "
            "when override_vs30 has several values, and a site with its own Vs30 follows one with "
            "-999. Put the sites with -999 last, or in a job of their own."
        )
