"""The weights that the engine reads from a GSIM: of its mixture, of its members, and by IMT."""

from collections.abc import Iterator
from typing import Any

from oq_nonergodic.hazard.distribution import MixtureMember


def mixture_of(gsim: Any) -> list[MixtureMember]:
    """Return the normal distributions that the engine mixes for a GSIM: for most, just one.

    ``weights_signs`` gives alternative medians, and takes precedence over the alternative sigmas
    of a ``mixture_model``.
    """
    if hasattr(gsim, "weights_signs"):
        total = sum(weight for weight, _ in gsim.weights_signs)
        return [MixtureMember(weight / total, sign) for weight, sign in gsim.weights_signs]
    if mixture := getattr(gsim, "mixture_model", None):
        pairs = zip(mixture["weights"], mixture["factors"], strict=False)
        return [MixtureMember(weight, sigma_factor=factor) for weight, factor in pairs]
    return [MixtureMember()]


def averaged_gsims(gsim: Any) -> Iterator[tuple[Any, float]]:
    """Yield the GSIMs whose probabilities the engine averages for a branch, with their shares.

    Those are the members of an AvgGMPE or its like. Any other GSIM is its own only member.
    """
    if not hasattr(gsim, "weights"):
        yield gsim, 1.0
        return
    for member, share in zip(gsim.gsims, gsim.weights, strict=True):
        yield from ((one, share * inner) for one, inner in averaged_gsims(member))


def imts_left_out(gsim: Any) -> frozenset[str]:
    """Return the IMTs at which a branch's weight is zero. The engine leaves those curves empty."""
    weights = gsim.weight.dic if hasattr(gsim, "weight") else {}
    return frozenset(imt for imt, weight in weights.items() if weight == 0)
