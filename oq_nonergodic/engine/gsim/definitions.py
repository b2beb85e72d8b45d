"""What a backbone is defined for: its component, its tectonic region, its IMTs and basins."""

from collections.abc import Sequence
from enum import Enum
from typing import Any

import numpy as np

from oq_nonergodic.engine.gsim import backbone
from oq_nonergodic.engine.gsim.nesting import nested_gsims
from oq_nonergodic.errors import InputError

#: The Vs30s in m/s at which a GSIM's basin term is tried.
_TRIAL_VS30 = np.array([180.0, 300.0, 450.0, 760.0, 1200.0])
#: A step in a basin depth, and a change of ln median that only a discontinuity makes over it.
_STEP, _JUMP = 1e-9, 1e-5
#: No relation between Vs30 and depth moves an ln median further than this from another's.
_SAME_BASIN = 1.0


def _declared(gsim: Any, attribute: str) -> str | None:
    """Return the name of an enumerated attribute. A wrapper has that of the GSIM inside it."""
    values = (getattr(inner, attribute, None) for inner in nested_gsims(gsim))
    return next((value.name for value in values if isinstance(value, Enum)), None)


def component(gsim: Any) -> str | None:
    """Return the engine's name for the component that a GSIM predicts, if it declares one."""
    if any(type(inner).__name__.endswith("Vert") for inner in nested_gsims(gsim)):
        return "VERTICAL"  # GarciaEtAl2005SSlabVert inherits its horizontal twin's declaration
    return _declared(gsim, "DEFINED_FOR_INTENSITY_MEASURE_COMPONENT")


def tectonic_region(gsim: Any) -> str | None:
    """Return the engine's name for a GSIM's tectonic region, if it declares one."""
    return _declared(gsim, "DEFINED_FOR_TECTONIC_REGION_TYPE")


def over_geometric_mean(name: str, imt: str) -> float | None:
    """Return a horizontal component's median over the geometric mean's, if the engine has it.

    These are the factors of a job's ``horiz_comp_to_geom_mean``.
    """
    from openquake.hazardlib import const

    if imt not in ("PGA", "PGV") and not imt.startswith("SA("):
        return None
    if name == "GEOMETRIC_MEAN":
        return 1.0
    if name not in const.OK_COMPONENTS:
        return None
    try:
        median, _, _ = const.IMC[name].apply_conversion(*backbone.engine_imts([imt]))
    except IndexError:  # it has no PGV for the random horizontal
        return None
    return float(median)


def unpredicted(gsim: Any, names: Sequence[str]) -> list[str]:
    """Return those IMTs for which a GSIM has no median, by asking it for a typical rupture's."""
    typical = backbone.scenarios(gsim, np.array([6.0]), np.array([20.0]), np.array([760.0]))

    def fails(imt: str) -> bool:
        try:
            with np.errstate(all="ignore"):
                backbone.ln_medians(gsim, typical, [imt])
        except (InputError, ValueError):
            return True
        return False

    return [imt for imt in names if fails(imt)]


def knows_mark(gsim: Any, depth: str, mark: float, names: Sequence[str]) -> bool:
    """Tell whether a GSIM reads a negative ``mark``, such as -999, as an unknown basin ``depth``.

    Such a GSIM estimates the depth from Vs30, whereas the others take the mark for a real depth. No
    GSIM declares which it does, so we try it. The medians at the mark must be near those at a usual
    depth. They must also jump at the mark, or at zero if all negative depths give the same.
    """
    size = len(_TRIAL_VS30)
    typical = backbone.scenarios(gsim, np.full(size, 6.0), np.full(size, 20.0), _TRIAL_VS30)
    depths = (typical[depth], mark, mark + _STEP, -_STEP, _STEP)
    try:
        with np.errstate(all="ignore"):
            usual, marked, beside, negative, positive = (
                backbone.ln_medians(gsim, typical.assign(**{depth: one}), names) for one in depths
            )
    except Exception:  # a GSIM may raise anything at a negative depth
        return False

    def same(medians: np.ndarray, within: float = _JUMP) -> bool:
        return np.allclose(marked, medians, rtol=0, atol=within)

    return same(usual, _SAME_BASIN) and (
        not same(beside) or (same(negative) and not same(positive))
    )
