"""Converting a model's residuals to the horizontal component of another backbone."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError
from oq_nonergodic.records.target import Target

Flatfiles = Sequence[Mapping[str, Any]]


def _given_and_final(flatfile: Mapping[str, Any], imt: str) -> Sequence[str] | None:
    """Return a flatfile's own component at an IMT and that of its residuals, if it states one."""
    if (by_imt := flatfile.get("components_by_imt")) is not None:
        found = imts.find(imt, list(by_imt))
        return None if found is None else list(by_imt.values())[found]
    if len(components := flatfile.get("components", [])) > 1:
        raise InputError(f"the model does not say which component {flatfile['file']} gave at {imt}")
    return [components[0]] * 2 if components and imts.unit(imt) != "g s" else None


def ln_factors(
    flatfiles: Flatfiles, count: int, imt: str, target: Target
) -> tuple[np.ndarray, set[str]]:
    """Return what each of ``count`` residuals gains, and the components that are not the target's.

    As in reading a flatfile, the motions end in the target's component, or else in the first
    flatfile's own, and those of no stated component count as the target's. The records are in the
    order of their flatfiles.
    """
    pairs = [_given_and_final(flatfile, imt) for flatfile in flatfiles]
    own = next((pair[0] for pair in pairs if pair), None)
    factors, others = [], set()
    for pair in pairs:
        if pair is None:
            factors.append(1.0)
            continue
        ratios = {end: target.ratio(pair[1], end, imt) for end in (target.component, own, pair[1])}
        end, ratio = next((end, ratio) for end, ratio in ratios.items() if ratio)
        factors.append(ratio)
        if target.component not in (None, end):
            others.add(str(end))
    if len(set(factors)) <= 1:
        return np.full(count, np.log(factors[0]) if factors else 0.0), others
    counts = [flatfile["records"] for flatfile in flatfiles]
    if sum(counts) != count:
        raise InputError("the flatfiles differ in component, and the records are not all of theirs")
    return np.repeat(np.log(factors), counts), others
