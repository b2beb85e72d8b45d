"""Wrappers that keep the engine's conditional spectra right with our branches.

Each rupture on each path has a weight w, its rate of exceeding the conditioning motion over the
target rate, and at each period a conditional ln mean m and sd s (Lin et al. 2013). The engine sums

    W = sum w        A = sum w m        B = sum w (s^2 + (m - mean)^2)

and takes A for the mean and B for the variance, as if W were 1. But the conditioning motion comes
from the mean of the paths' probabilities, interpolated between levels, and the farther the paths
spread the farther W is from 1. The spectrum is then raised to the power W. So we divide by W.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from oq_nonergodic.engine.gsim.nesting import adjusting_in
from oq_nonergodic.errors import InputError

#: The positions of W, A and B in the engine's arrays, whose axes are (IMT, site, sum, poe).
_WEIGHT, _MEAN, _VARIANCE = range(3)


def _is_nonergodic(store: Any) -> bool:
    """Tell whether a calculation has our branches. The null model's must give the engine's own."""
    return bool(adjusting_in([branch.gsim for branch in store["full_lt"].gsim_lt.branches]))


def _divided(sums: np.ndarray) -> np.ndarray:
    """Return W, A / W and B / W. A path that cannot reach the conditioning motion gets NaN."""
    weight, divided = sums[:, :, [_WEIGHT]], sums.copy()
    divided[:, :, _MEAN:] /= np.where(weight > 0, weight, np.nan)
    return divided


def _about_own_mean(path: np.ndarray, overall: np.ndarray) -> np.ndarray:
    """Turn a path's mean square about the overall mean into its variance."""
    offset = path[:, :, _MEAN] - overall[:, :, _MEAN]
    path[:, :, _VARIANCE] = np.maximum(path[:, :, _VARIANCE] - offset**2, 0)
    return path


def normalize(stock: Callable[..., Any], store: Any, *arguments: Any) -> Any:
    """Make the weights add up to 1, on each logic-tree path and over all of them."""
    sums = stock(store, *arguments)
    if not _is_nonergodic(store):
        return sums
    by_path, of_all = sums
    overall = _divided(of_all[0])
    paths = {path: _about_own_mean(_divided(own), overall) for path, own in by_path.items()}
    return paths, {0: overall}


def _obstacle(store: Any, oq: Any) -> str | None:
    """Say why the engine's spectra would be wrong in a way that dividing by W would hide."""
    if getattr(oq, "site_labels", None) and store["sitecol"].array["ilabel"].any():
        return (
            "ignore site_labels, and would give every site the default tree's branches. Run each "
            "label's sites in a job of their own"
        )
    tree = store["full_lt"]
    weights = [branch.weight for branch in tree.gsim_lt.branches]
    has_own = any(one[imt] != one["weight"] for one in weights for imt in oq.imtls)
    if has_own and not tree.num_samples:
        return f"ignore weights by IMT. Make those of {oq.imt_ref} the tree's only weights"
    if "hcurves-stats" in store:
        curves = store.sel("hcurves-stats", stat="mean", imt=oq.imt_ref)
    else:
        curves = store.sel("hcurves-rlzs", rlz_id=0, imt=oq.imt_ref)
    if curves[..., -1].max() > min(oq.poes) or curves[..., 0].min() < max(oq.poes):
        return (
            f"would be conditioned on another motion: the mean curve of {oq.imt_ref} does not "
            "reach every one of the poes at every site. Widen its levels, or change the poes"
        )
    return None


def check_job(stock: Callable[..., Any], store: Any, oq: Any, *arguments: Any) -> Any:
    """Refuse a job with our branches whose spectra would be wrong."""
    if _is_nonergodic(store) and (obstacle := _obstacle(store, oq)):
        raise InputError(f"The engine's conditional spectra {obstacle}.")
    return stock(store, oq, *arguments)
