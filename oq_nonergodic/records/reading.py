"""The choices in reading a flatfile."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Reading:
    """How to read a flatfile. docs/fitting.md lists the headers that are known without it.

    Parameters
    ----------
    columns : mapping of str to str
        The header of a quantity or an IMT, by our name for it: ``{"mag": "ML"}``, or
        ``{"residual_EAS(5)": "Total_residual"}``.
    defaults : mapping of str to float
        A value for rows that lack a quantity, in the engine's unit: km for distances and depths,
        degrees for angles, m/s for Vs30, m for ``z1pt0`` and km for ``z2pt5``.
    imts : str or sequence of str
        The IMTs to use. By default, all that the file has.
    unit : str, optional
        Of the amplitudes: "g", "%g", "m/s2", "cm/s2" or "gal"; for EAS also "g.s", "m/s" or "cm/s".
        By default, what the header says, or else the engine's.
    residuals : bool
        Every IMT column holds ln residuals, not amplitudes.
    periods : {"SA", "EAS"}, optional
        What columns named by a bare period in s, like T00p200, hold.
    repeats : {"identical", "first", "keep"}
        Drop exact copies of a row, all but the first row of an event and station, or none.
    allow_offset : bool
        Accept residuals that average beyond 1.8 ln units, which suggests a wrong unit.

    Examples
    --------
    >>> import oq_nonergodic as nonergodic
    >>> reading = nonergodic.Reading(imts="PGA", unit="g", defaults={"rake": 0})
    >>> flatfile = "demo_jobs/kotha/synthetic_flatfile.csv"
    >>> model = nonergodic.fit(flatfile, "BooreEtAl2014", reading=reading)
    >>> list(model.fits)
    ['PGA']
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    defaults: Mapping[str, float] = field(default_factory=dict)
    imts: Sequence[str] = ()
    unit: str | None = None
    residuals: bool = False
    periods: str | None = None
    repeats: str = "identical"
    allow_offset: bool = False
