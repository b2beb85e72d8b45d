"""The non-ergodic GSIM."""

import copy
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from openquake.hazardlib import const, contexts
from openquake.hazardlib.gsim.base import GMPE

from oq_nonergodic import notices
from oq_nonergodic.engine import patches
from oq_nonergodic.engine.gsim import soil
from oq_nonergodic.engine.gsim.nesting import (
    ALL,
    BACKBONE_ARGUMENT,
    ERGODIC,
    OUR_NAME,
    TABLE_ARGUMENT,
    gsim_text,
    with_paths,
)
from oq_nonergodic.engine.patches import catalogue
from oq_nonergodic.errors import InputError

_SITE_PARAMETERS = {"lon", "lat", "vs30"}
_INHERITED = (
    "DEFINED_FOR_TECTONIC_REGION_TYPE",
    "DEFINED_FOR_INTENSITY_MEASURE_TYPES",
    "DEFINED_FOR_INTENSITY_MEASURE_COMPONENT",
    "DEFINED_FOR_REFERENCE_VELOCITY",
    "mixture_model",
    "weights_signs",
)


def _arguments(gsim: "NonErgodicGMPE", path: str) -> dict[str, Any]:
    arguments: dict[str, Any] = {TABLE_ARGUMENT: path, "realization": gsim.realization}
    if hasattr(gsim, "mixture_model"):
        arguments["mixture_model"] = gsim.mixture_model
    if gsim.named:
        arguments[BACKBONE_ARGUMENT] = {gsim.named.name: with_paths(gsim.named.arguments, str)}
    return arguments


def _text(gsim: "NonErgodicGMPE") -> str:
    """Return a branch's TOML, in which the table's checksum stands for its folder."""
    mixed = hasattr(gsim, "mixture_model")  # the engine sets it after building the GSIM
    if mixed not in gsim.texts:
        gsim.texts[mixed] = gsim_text(OUR_NAME, _arguments(gsim, gsim.table_file.label))
    return gsim.texts[mixed]


def _ignore(gsim: "NonErgodicGMPE", value: object) -> None:
    """Ignore the engine's assignment to an attribute that is derived from the branch instead."""


def _declare(gsim: "NonErgodicGMPE") -> None:
    """Set a branch's DEFINED_FOR and REQUIRES attributes, from its backbone's and its table's."""
    table, backbone = gsim.table_file.table, gsim.backbone.gsim
    for name in _INHERITED:
        if hasattr(backbone, name):
            setattr(gsim, name, getattr(backbone, name))
    if table.sigma.kind != "split":
        gsim.DEFINED_FOR_STANDARD_DEVIATION_TYPES = backbone.DEFINED_FOR_STANDARD_DEVIATION_TYPES
    distances, of_sites = table.needs & contexts.KNOWN_DISTANCES, table.needs & _SITE_PARAMETERS
    ruptures = table.needs - distances - of_sites
    gsim.REQUIRES_DISTANCES = frozenset({*backbone.REQUIRES_DISTANCES, *distances})
    gsim.REQUIRES_RUPTURE_PARAMETERS = frozenset({*backbone.REQUIRES_RUPTURE_PARAMETERS, *ruptures})
    if gsim.named and contexts.is_modifiable(
        backbone
    ):  # the engine then supplies more than is declared
        gsim.gmpe, gsim.params = backbone.gmpe, backbone.params
    own = backbone.REQUIRES_SITES_PARAMETERS if gsim.named else gsim.backbone.site_parameters
    gsim.REQUIRES_SITES_PARAMETERS = frozenset({*own, *of_sites})


def _require_patches(table: Any) -> None:
    from oq_nonergodic.tables.table import CLOSEST

    patches.require_for_branch(*([catalogue.CLOSEST_POINTS] if table.lookup == CLOSEST else []))


@functools.cache
def _warn_if_events_share_nothing() -> None:
    """Warn a program that uses hazardlib directly. A job that simulates fields is refused."""
    if fault := patches.fault(catalogue.MARGINAL_EVENTS):
        text = (
            f"In this engine, {fault}. Use the marginal branch only for hazard curves: in "
            f"ground-motion fields, {catalogue.MARGINAL_EVENTS.without}."
        )
        notices.give_in_engine(notices.Notice("marginal-fields", text))


class NonErgodicGMPE(GMPE):
    """A backbone's median plus a table's adjustment at the rupture, with the table's sigma.

    ``adjustment_file`` is the table. ``realization`` is a 0-based number; "all", which a logic
    tree turns into one branch for each; or "marginal" for the mean adjustment with the epistemic
    variance added to phi, or in a simulation one realization for each event. ``gmpe`` names the
    backbone as ModifiableGMPE does, in place of the table's own.
    """

    DEFINED_FOR_TECTONIC_REGION_TYPE = const.TRT.ACTIVE_SHALLOW_CRUST
    DEFINED_FOR_INTENSITY_MEASURE_TYPES: frozenset[Any] = frozenset()
    DEFINED_FOR_INTENSITY_MEASURE_COMPONENT = const.IMC.HORIZONTAL
    DEFINED_FOR_STANDARD_DEVIATION_TYPES = frozenset(
        {const.StdDev.TOTAL, const.StdDev.INTER_EVENT, const.StdDev.INTRA_EVENT}
    )
    REQUIRES_SITES_PARAMETERS = frozenset(_SITE_PARAMETERS)
    REQUIRES_RUPTURE_PARAMETERS = frozenset({"mag"})
    REQUIRES_DISTANCES: frozenset[str] = frozenset()

    # The engine tells GSIMs and their files apart by this text, and cuts paths in it to their
    # base name. Ours names each file by its contents instead, so that two never collide.
    _toml = property(_text, _ignore)
    # The engine reads the file from here whenever it stores a logic tree, even after deleting it.
    kwargs = property(lambda self: _arguments(self, self.table_file.path()), _ignore)
    backbone = property(lambda self: self.named or self.table_file.backbone)
    #: The backbone that the branch names itself, if any.
    named: Any = None
    #: The position of its mean adjustments, in a table that has them for each of several backbones.
    #: A backbone without its own takes the first.
    means: int = 0

    def __init__(
        self,
        adjustment_file: str | None = None,
        realization: int | str | None = None,
        gmpe: dict[str, dict[str, Any]] | str | None = None,
    ) -> None:
        # Imported here, to spare the jobs that do not use us.
        from oq_nonergodic.engine.gsim.averaging import check_same_periods, under_average
        from oq_nonergodic.engine.gsim.cache import named_backbone, open_table
        from oq_nonergodic.tables.table import MARGINAL

        if adjustment_file is None or realization is None:
            raise InputError(
                'NonErgodicGMPE needs adjustment_file = "TABLE.hdf5" and a realization: a number, '
                '"all" or "marginal". `oq-nonergodic convert` and `logic-tree` write the branches.'
            )
        patches.require_for_branch()
        self.table_file = open_table(str(adjustment_file))
        self.texts: dict[bool, str] = {}
        table = self.table_file.table
        _require_patches(table)
        word = str(realization).lower()
        self.realization = word if word in (ALL, ERGODIC) else table.branch(realization)
        if self.realization == MARGINAL:
            _warn_if_events_share_nothing()
        if gmpe is not None:
            self.named = named_backbone(gmpe)
            self.means = table.means_for(self.named.text) or 0
        _declare(self)
        if self.named:
            check_same_periods(table, self.named.gsim)
        for imt in table.imts:  # one version of the engine would mislabel an average
            under_average(self.backbone.gsim, imt)
        if self.named and (members := self.named.members()):
            # Given these two attributes, the engine averages the members' probabilities.
            self.weights = copy.copy(self.named.gsim.weights)
            self.gsims = [
                NonErgodicGMPE(
                    adjustment_file=adjustment_file,
                    realization=realization,
                    gmpe={member.name: member.arguments},
                )
                for member in members
            ]

    def __setstate__(self, state: dict[str, Any]) -> None:
        patches.on_use()  # in a worker
        self.__dict__ = state

    def compute(
        self,
        ctx: np.recarray,
        imts: Sequence[Any],
        mean: np.ndarray,
        sig: np.ndarray,
        tau: np.ndarray,
        phi: np.ndarray,
    ) -> Any:
        from oq_nonergodic.engine.gsim.evaluation import evaluate_once
        from oq_nonergodic.engine.gsim.event_draws import realization_now
        from oq_nonergodic.tables.table import MARGINAL

        _require_patches(self.table_file.table)  # a worker may have another engine
        if self.realization == ALL:
            raise InputError(
                'realization = "all" stands for many branches, so it needs a logic tree. Give a '
                'number or "marginal" here.'
            )
        if self.realization != ERGODIC and self.table_file.table.is_nonlinear:
            raise soil.refusal(self.table_file.name, "the engine's own code evaluates each rupture")
        if not len(ctx):
            return None
        branches = evaluate_once(self.table_file.table, self.backbone, ctx, imts, self.means)
        if self.realization == ERGODIC:
            mean[:], sig[:], tau[:], phi[:] = branches.ergodic.moments
            return branches.ergodic.median_step
        realization = self.realization
        if realization == MARGINAL:
            realization = realization_now(self.table_file.table)
        for row in range(len(imts)):
            mean[row], sig[row], tau[row], phi[row] = branches.moments(row, realization)
        return branches.ergodic.median_step


patches.on_import()
