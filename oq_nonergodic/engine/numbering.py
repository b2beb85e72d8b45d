"""The check that the engine has given each site a number of its own."""

import numpy as np

from oq_nonergodic.errors import InputError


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
