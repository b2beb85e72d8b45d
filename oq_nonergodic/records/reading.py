"""The choices in reading a flatfile."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields

from oq_nonergodic.errors import InputError
from oq_nonergodic.python_terms import public

#: The options that choose and complete a flatfile's rows. The others are for its motions.
ROW_FLAGS = ("--column", "--set", "--where", "--sheet", "--point-source-up-to")
#: The flags that are not spelled like their fields.
_FLAGS = {
    "columns": "--column",
    "defaults": "--set",
    "imts": "--imt",
    "periods": "--period-columns",
}


@dataclass(frozen=True)
class Reading:
    """How to read a flatfile. docs/flatfiles.md lists the layouts that are known without it.

    `predict` reads no motions, so it takes only ``columns``, ``defaults``, ``where``, ``sheet``
    and ``point_source_up_to``, and warns of the others.

    Parameters
    ----------
    columns : mapping of str to str
        The header of a quantity or an IMT, by our name for it: ``{"mag": "ML"}``, or
        ``{"residual_EAS(5)": "Total_residual"}``. With ``"Mw|ML"``, each row takes the first
        that it fills.
    defaults : mapping of str to float
        A value for rows that lack a quantity, in the engine's unit: km for distances and depths,
        degrees for angles, m/s for Vs30, m for ``z1pt0`` and km for ``z2pt5``.
    imts : str or sequence of str
        The IMTs to use. By default, all that the file has.
    unit : str, optional
        Of the amplitudes: "g", "%g", "m/s2", "cm/s2" or "gal"; for EAS also "g.s", "m/s" or "cm/s".
        By default, what the header or the layout says, or else the engine's.
    residuals : bool
        Every IMT column holds ln residuals, not amplitudes.
    periods : {"SA", "EAS"}, optional
        What columns named by a bare period in s, like T00p200, hold.
    repeats : {"identical", "first", "keep"}
        Drop exact copies of a row and a station's second instrument; also all but the first row
        of an event and station; or none.
    allow_offset : bool
        Accept residuals that average beyond 1.8 ln units, which suggests a wrong unit.
    where : str or sequence of str
        Conditions that a row must all meet, on a header or on one of our quantities:
        ``["TectClass=Crustal", "rrup<300"]``.
    sheet : str, optional
        The sheet of a workbook that has several with records.
    component : str, optional
        "RotD50", "RotD100", "geometric-mean", "GMRotI50", "larger", "random" or "vertical". It
        chooses among columns that name theirs, and says what the others hold.
    usable_factor : float, optional
        Use a record up to this share of its high-pass corner's period. By default the publisher's
        own limits hold, and 0.8 where there are none.
    point_source_up_to : float
        The largest magnitude at which the hypocentre stands in for missing fault distances.
    keep_outliers : bool
        Keep residuals so wild that they suggest a wrong unit.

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
    where: Sequence[str] = ()
    sheet: str | None = None
    component: str | None = None
    usable_factor: float | None = None
    point_source_up_to: float = 6.5
    keep_outliers: bool = False

    @public
    def __post_init__(self) -> None:
        object.__setattr__(self, "periods", self.periods.upper() if self.periods else None)
        if self.periods not in (None, "SA", "EAS"):
            raise InputError("--period-columns must be SA or EAS.")
        if self.repeats not in ("identical", "first", "keep"):
            raise InputError("--repeats must be identical, first or keep.")
        if self.usable_factor is not None and not 0 < self.usable_factor <= 1:
            raise InputError(
                f"--usable-factor is {self.usable_factor:g}. Give the longest usable period over "
                "the high-pass corner's: above 0 and at most 1, such as 0.8 for NGA's 1.25."
            )
        if not self.point_source_up_to <= 10:
            raise InputError("--point-source-up-to takes a magnitude of at most 10.")

    @property
    def flags(self) -> list[str]:
        """The command line's names for the fields that are not at their defaults."""
        usual = Reading()
        return [
            _FLAGS.get(name, f"--{name.replace('_', '-')}")
            for name in (one.name for one in fields(self))
            if (getattr(self, name) or None) != (getattr(usual, name) or None)
        ]
