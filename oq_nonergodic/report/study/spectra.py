"""Uniform hazard spectra, as a table."""

import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.hazard.curves import SITE_COLUMNS

_FOURIER = ("EAS", "FAS")


def uniform_hazard_spectra(motions: pd.DataFrame) -> pd.DataFrame:
    """Return the motions of the IMTs that lie on a spectrum, by site and return period.

    A response spectrum (PSA) is in order of period, with PGA at 0.01 s, and a Fourier spectrum
    (EAS, FAS) in order of frequency.
    """
    names = motions["imt"]
    is_response = names.map(imts.is_response)
    frequency = names.map(imts.frequency)
    rows = motions.assign(
        spectrum=names.map(imts.family).mask(is_response, "PSA"),
        period=1 / frequency,
        frequency=frequency,
        order=frequency.mask(is_response, 1 / frequency).mask(names == "PGA", 0),
    )
    rows = rows[rows["spectrum"].isin(["PSA", *_FOURIER])]
    rows = rows.sort_values(["site_index", "return_period", "spectrum", "order"], kind="stable")
    labels = [*SITE_COLUMNS, "return_period", "spectrum", "imt", "period", "frequency", "unit"]
    statistics = motions.filter(regex=r"^(ergodic|mean|fractile_.*)$").columns
    return rows[[*(name for name in labels if name in rows), *statistics]]
