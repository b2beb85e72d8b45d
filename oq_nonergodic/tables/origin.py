"""A table's origin: how it was made, and from what.

A file holds it as the JSON object ``about``, which `Table.about` shows and `Table.origin` reads.
Only this module knows that object's keys, and the fixed words among its values.
"""

# `entry` is `dataclasses.field` under another name.
# ruff: noqa: RUF009

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar, Self, cast

import numpy as np

from oq_nonergodic import notices
from oq_nonergodic.io.json_record import JsonRecord, entry
from oq_nonergodic.io.provenance import Provenance, describe_inputs
from oq_nonergodic.notices import Notice

#: Two values of `Origin.site_term`. The others come from `known_site_term` and `given_site_term`.
SITE_TERM_SAMPLED, SITE_TERM_IN_SIGMA = "sampled", "left in sigma"
#: That of the model of the site alone, where the user gives no terms.
SITE_TERM_UNKNOWN = "unknown: a mean of zero, and the variance that sigma leaves of the backbone's"
#: The values of `Origin.branches` in a table from a model.
POSTERIOR_DRAWS, NINE_BRANCHES = "posterior draws", "nine-point quadrature"
#: An IMT with less `Basis.support` than this rests mostly on the prior.
WEAK_SUPPORT = 0.5
#: The name of the model that adjusts nothing.
NULL = "null"
#: The name of the model that has a site term alone, and rests on no recordings.
SITE = "site"
_WHOLE = ", for the whole site effect"


def known_site_term(mean: float, sd: float, is_whole: bool = False) -> str:
    """Return `Origin.site_term` for a user's term that is the same at every site and IMT."""
    return f"known: mean {mean:g}, sd {sd:g}{_WHOLE if is_whole else ''}"


def given_site_term(file: str, through_rvt: bool, is_whole: bool) -> str:
    """Return `Origin.site_term` for terms from a user's file."""
    kind = " as Fourier amplitudes, carried through RVT" if through_rvt else ""
    return f"given in {file}{kind}{_WHOLE if is_whole else ''}"


def _number(value: Any) -> float:
    if not isinstance(value, Real):
        raise TypeError(value)
    return cast(float, value)


def _each(read: Callable[[Any], Any]) -> Callable[[Any], tuple[Any, ...]]:
    return lambda items: tuple(map(read, items))


def _by_key(read: Callable[[Any], Any]) -> Callable[[Any], dict[str, Any]]:
    return lambda items: {key: read(item) for key, item in items.items()}


@dataclass(frozen=True, kw_only=True)
class Basis(JsonRecord):
    """The records on which one of a table's IMTs rests.

    ``support`` runs from 0 for the prior alone to 1 for an IMT that was fitted. ``records`` counts
    those at the IMT itself, and ``informed_by`` names the IMTs whose records inform it.

    A published prior that was updated has ``later_records``: their number by IMT. An IMT between
    the fitted periods has ``interpolated_from``, the share of each. An average over periods has
    the number of its ``interpolated_periods``.
    """

    support: float
    records: int
    informed_by: str | None
    later_records: Mapping[str, int] | None = entry(None, key="added")
    interpolated_from: Mapping[str, float] | None = None
    interpolated_periods: int | None = None

    @property
    def is_weak(self) -> bool:
        """Whether it rests mostly on the prior."""
        return self.support < WEAK_SUPPORT

    @property
    def is_between_periods(self) -> bool:
        """Whether the IMT was interpolated or averaged from the model's periods."""
        return self.interpolated_from is not None or self.interpolated_periods is not None


@dataclass(frozen=True, kw_only=True)
class NearbyStation(JsonRecord):
    """A recording station some ``km`` from a table's ``site``, which does not take its terms.

    ``terms`` has the mean and sd of the station's site-specific term at a few IMTs, in ln units.
    """

    site: int
    station: str
    km: float
    vs30: float
    records: int
    terms: Mapping[str, tuple[float, ...]] = entry(read=_by_key(tuple))


@dataclass(frozen=True, kw_only=True)
class SiteRecords(JsonRecord):
    """A site's own ``records``: those of the station that it takes, and of ``stations`` close by.

    ``km`` is the least rupture distance among them, or None if there are none.
    """

    records: int
    stations: int
    km: float | None = None

    @property
    def nearest(self) -> float:
        """The least rupture distance, which is infinite without records."""
        return math.inf if self.km is None else self.km


@dataclass(frozen=True, kw_only=True)
class Reach(JsonRecord):
    """How far the records behind one of a table's IMTs reach.

    They support the model up to ``magnitude``, which is 0 if they are too few at any. A table of
    few sites has the records of each of its ``sites``, if its model can tell them. Without
    ``has_rrup``, their distances are estimated from the epicentres.
    """

    magnitude: float = entry(read=_number)
    sites: tuple[SiteRecords, ...] = entry((), read=_each(SiteRecords.from_json))
    has_rrup: bool = False


@dataclass(frozen=True, kw_only=True)
class SiteEffect(JsonRecord):
    """The ``mean`` of a model's regional site effect at one IMT and site, in ln units."""

    imt: str
    site: int
    mean: float


@dataclass(frozen=True, kw_only=True)
class OwnSiteTerms(JsonRecord):
    """The user's own site terms, and what the model adds that they may already include.

    ``file`` is None for a single number. They ``replace`` the "whole" site effect or the "specific"
    term, or the user did not say. ``largest_left`` is the largest regional site effect that stays
    beside them, and ``constants_left`` the largest sum of constants at M 6 and 30 km, in ln units.
    """

    file: str | None = None
    replace: str | None = None
    largest_left: SiteEffect | None = entry(None, read=SiteEffect.from_json)
    constants_left: float = 0.0

    @classmethod
    def of(
        cls,
        file: Provenance,
        replace: str | None,
        largest_left: SiteEffect | None,
        constants_left: float,
    ) -> Self:
        """Return the record of terms from a ``file``, which is empty for a single number."""
        left = largest_left.as_json() if largest_left else None
        own = {"replace": replace, "largest_left": left, "constants_left": constants_left}
        return cls.from_json(file | own)


@dataclass(frozen=True, kw_only=True)
class ModelIdentity(JsonRecord):
    """The model behind a table. ``file`` is None for one that was not read from a file."""

    preset: str
    backbone: str
    flatfiles: tuple[Provenance, ...] = entry((), read=tuple)
    credit: str | None = None
    file: str | None = None

    @classmethod
    def of(cls, preset: str, backbone: str, provenance: Provenance, file: Provenance) -> Self:
        """Return that of a model with this `Model.provenance`. ``file`` may be empty."""
        return cls.from_json({"preset": preset, "backbone": backbone} | provenance | file)


@dataclass(frozen=True)
class Ranges:
    """The least and the greatest magnitude, and rupture distance in km, of a model's records.

    With ``omits_isolated``, a few larger earthquakes were recorded too, but are not counted.
    """

    mag: tuple[float, float]
    rrup: tuple[float, float]
    omits_isolated: bool = False

    def exclude(self, mag: np.ndarray, rrup: np.ndarray) -> np.ndarray:
        """Tell whether ruptures lie outside each of the two ranges, with axes (2, rupture)."""
        pairs = (mag, self.mag), (rrup, self.rrup)
        return np.array([(values < low) | (values > high) for values, (low, high) in pairs])


def largest_in_company(magnitudes: np.ndarray) -> float:
    """Return the largest magnitude that has two other earthquakes within one unit below it.

    One or two much larger earthquakes cannot constrain a model, so the range of its data ends here.
    If no earthquake has such company, the result is simply the largest.
    """
    falling = np.sort(magnitudes)[::-1]
    in_company = falling[:-2][falling[:-2] - falling[2:] <= 1]
    return float(in_company[0] if len(in_company) else falling[0])


def _read_stations(by_site: Mapping[str, str]) -> dict[int, str]:
    return {int(site): name for site, name in by_site.items()}


def _notices(key: str) -> Any:
    return entry((), key=key, read=notices.restored, write=notices.for_file)


@dataclass(frozen=True, kw_only=True)
class Origin(JsonRecord):
    """What any table may say of itself. A table that a program made by hand has this kind.

    Attributes
    ----------
    seed : int or None
        That of the realizations.
    branches : str or None
        What the realizations are, such as `POSTERIOR_DRAWS`.
    max_distance : float
        The largest ``maximum_distance`` of a job that it serves, in km. It is infinite if unknown.
    site_term, sigma : str or None
        Where the site-specific term and the aleatory sigma come from, in words for the user.
    sigma_file : Provenance or None
        The user's file of sigma.
    stations : mapping of int to str
        The recording station whose terms a site takes, by the site's position in the table.
    nearby_stations : tuple of NearbyStation
    basis : mapping of str to Basis
        By IMT.
    reach : mapping of str to Reach
        By IMT. Tables before version 7 lack it.
    no_influence : str or None
        Why a table from a model has no `Table.influence`, in words for the user.
    spectral_shape : str or None
        For response spectra from Fourier terms, the ergodic Fourier spectrum that RVT adjusts.
    constant_weights : pair of float, or None
        In an anchored table, the least and the greatest share of the constants that a site takes.
    constant_shift : mapping of str to float
        What was added to every adjustment, by IMT, in ln units.
    averaging_periods : mapping of str to tuple of float
        The periods of each AvgSA, in s.
    averaging_correlations : mapping of str to str
        For each AvgSA that was averaged from the model's periods, the name of their correlation.
    residuals : tuple of mapping
        If the records' ln residuals were worked out against each of `Table.corrected_backbones`,
        their mean and sd by IMT, for each of those.
    warnings : tuple of Notice
        Those given while it was built that cannot be worked out again from its contents.
    covered_levels : mapping of str to pair of float
        For site terms that depend on the level of shaking: the least and the greatest level that a
        job may ask for, by IMT.
    """

    seed: int | None = None
    branches: str | None = None
    max_distance: float = entry(math.inf, read=_number)
    site_term: str | None = None
    sigma: str | None = None
    stations: Mapping[int, str] = entry({}, read=_read_stations)
    nearby_stations: tuple[NearbyStation, ...] = entry((), read=_each(NearbyStation.from_json))
    basis: Mapping[str, Basis] = entry({}, key="data", read=_by_key(Basis.from_json))
    reach: Mapping[str, Reach] = entry({}, read=_by_key(Reach.from_json))
    no_influence: str | None = None
    spectral_shape: str | None = None
    constant_weights: tuple[float, ...] | None = entry(None, read=tuple)
    constant_shift: Mapping[str, float] = entry({}, read=dict)
    averaging_periods: Mapping[str, tuple[float, ...]] = entry({}, read=_by_key(tuple))
    averaging_correlations: Mapping[str, str] = entry({}, key="averaging_rho")
    residuals: tuple[Mapping[str, tuple[float, ...]], ...] = entry(
        (), key="reworked", read=_each(_by_key(tuple))
    )
    warnings: tuple[Notice, ...] = _notices("warnings")
    sigma_file: Provenance | None = None
    covered_levels: Mapping[str, tuple[float, ...]] = entry({}, read=_by_key(tuple))

    #: The key by which a stored origin is known to be of a kind.
    MARK: ClassVar[str]
    #: Whether the table adjusts nothing.
    is_null: ClassVar[bool] = False
    #: Whether it has a site term alone.
    is_site_only: ClassVar[bool] = False

    @property
    def has_posterior_draws(self) -> bool:
        """Whether the realizations are random draws from a model's posterior."""
        return self.branches == POSTERIOR_DRAWS

    @property
    def has_site_term(self) -> bool:
        """Whether a site-specific term is known to be in the branches or in sigma."""
        if self.site_term is None:
            return False
        return self.site_term.removesuffix(_WHOLE) != known_site_term(0, 0)

    @property
    def fitted(self) -> "ModelOrigin | None":
        """This origin if the table was built from a model, and otherwise None."""
        return None

    @property
    def recorded_ranges(self) -> Ranges | None:
        """The ranges of the records behind the table, if it names any."""
        return None

    def describe_inputs(self) -> dict[str, str | None]:
        """Return the files that the table was made from, by heading, for `info` and the report."""
        return {}


@dataclass(frozen=True, kw_only=True)
class ModelOrigin(Origin):
    """The origin of a table that was built from a model.

    Attributes
    ----------
    model : ModelIdentity
    model_warnings : tuple of Notice
        Those on the model's fit.
    correlates_imts : bool
        Whether the terms were drawn with their correlation between IMTs.
    follows_ruptures : bool
        Whether rays are as long as each rupture's own Rrup. Only tables of version 1 lack that.
    psa_residuals : Provenance or None
        The flatfile to which ``constant_shift`` was fitted.
    recorded_up_to : float or None
        The `largest_in_company` of the model's earthquakes, if there are larger ones.
    own_site_terms : OwnSiteTerms or None
    backbone_as_given : str or None
        For a backbone that reads files, its text before the table renamed them.
    """

    model: ModelIdentity = entry(read=ModelIdentity.from_json)
    model_warnings: tuple[Notice, ...] = _notices("model_warnings")
    correlates_imts: bool = entry(True, key="coherent_across_frequency")
    follows_ruptures: bool = False
    psa_residuals: Provenance | None = None
    recorded_up_to: float | None = None
    own_site_terms: OwnSiteTerms | None = entry(None, read=OwnSiteTerms.from_json)
    backbone_as_given: str | None = None

    MARK: ClassVar = "model"
    # fmt: off
    ORDER: ClassVar = (
        "seed", "site_term", "max_distance", "branches", "coherent_across_frequency", "stations",
        "nearby_stations", "follows_ruptures", "model_warnings", "model", "sigma", "data",
        "constant_weights", "constant_shift", "psa_residuals", "spectral_shape",
        "averaging_periods", "averaging_rho", "recorded_up_to", "own_site_terms", "reworked",
        "backbone_as_given", "reach", "warnings", "no_influence",
    )
    ALWAYS: ClassVar = (
        "coherent_across_frequency", "stations", "nearby_stations", "model_warnings", "warnings",
    )
    # fmt: on

    @property
    def fitted(self) -> Self:
        return self

    @property
    def sigma_is_given(self) -> bool:
        """Whether sigma is the user's own."""
        return (self.sigma or "").startswith("given")

    @property
    def recorded_ranges(self) -> Ranges | None:
        if not (flatfiles := self.model.flatfiles):
            return None
        mag, rrup = (np.array([one[name] for one in flatfiles]) for name in ("mag", "rrup"))
        largest = mag.max() if self.recorded_up_to is None else self.recorded_up_to
        omits_isolated = self.recorded_up_to is not None
        return Ranges((mag.min(), largest), (rrup.min(), rrup.max()), omits_isolated)

    def describe_inputs(self) -> dict[str, str | None]:
        model, own = self.model, self.own_site_terms
        return {
            "Site terms": describe_inputs([own.as_json()] if own and own.file else []),
            "Sigma's file": describe_inputs([self.sigma_file] if self.sigma_file else []),
            "PSA residuals": describe_inputs([self.psa_residuals] if self.psa_residuals else []),
            "Model": f"{model.preset} against {model.backbone}",
            "Model's file": describe_inputs([model.as_json()] if model.file else []),
            "Model's data": describe_inputs(model.flatfiles),
            "Credit": model.credit,
        }


@dataclass(frozen=True, kw_only=True)
class ImportedOrigin(Origin):
    """The origin of a table that was imported from HAZ45's adjustment ``files``."""

    files: tuple[Provenance, ...] = entry(key="imported", read=_each(dict))

    MARK: ClassVar = "imported"
    ORDER: ClassVar = ("imported", "sigma", "constant_shift")

    def describe_inputs(self) -> dict[str, str | None]:
        return {"Imported from": describe_inputs(self.files)}


@dataclass(frozen=True, kw_only=True)
class NullOrigin(Origin):
    """The origin of the table of zeros that ``convert --model null`` writes."""

    branches: str | None = "of zeros"
    null: bool = True

    MARK: ClassVar = NULL
    is_null: ClassVar = True
    ALWAYS: ClassVar = ("branches", NULL)


@dataclass(frozen=True, kw_only=True)
class SiteOrigin(Origin):
    """The origin of a table with a site term alone, which rests on no recordings.

    ``site_terms_file`` is None unless the terms are from a file of the user's.
    """

    branches: str | None = "draws of the site term"
    site_only: bool = True
    site_terms_file: Provenance | None = None

    MARK: ClassVar = "site_only"
    is_site_only: ClassVar = True
    ORDER: ClassVar = (
        *("seed", "branches", "site_term", "sigma", "averaging_periods", "sigma_file"),
        *("covered_levels", "site_only", "site_terms_file", "warnings"),
    )
    ALWAYS: ClassVar = ("branches", "site_only")

    def describe_inputs(self) -> dict[str, str | None]:
        files = {"Site terms": self.site_terms_file, "Sigma's file": self.sigma_file}
        return {
            "Model": "a site term alone; it uses no recordings, and has no source or path terms",
            **{heading: describe_inputs([file]) for heading, file in files.items() if file},
        }


#: The kinds that a file can hold. One that has none of their marks is a plain `Origin`.
KINDS: tuple[type[Origin], ...] = (NullOrigin, ModelOrigin, ImportedOrigin, SiteOrigin)


def read_origin(about: Mapping[str, Any]) -> Origin:
    """Return the origin that a table's ``about`` holds.

    A program that makes a table by hand may put any notes there, so nothing is refused.
    """
    for kind in KINDS:
        if about.get(kind.MARK):
            with suppress(TypeError):
                return kind.from_json(about)
    return Origin.from_json(about)
