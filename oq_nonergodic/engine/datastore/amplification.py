"""Soil curves from rock curves, as the engine's convolution method defines them.

The engine stores the rates on rock, and amplifies each path's probabilities afterwards:

    P_soil(z) = sum_j [P(x_j) - P(x_j+1)] Phi(ln(a(m_j) m_j / z) / s(m_j)).

The rock motions x_j rise by a constant ratio from the job's lowest level, up to the last at which
the curve is positive. P is linear in log-log between the job's levels, m_j is the middle of a step,
and a and s are the amplification's median and ln sd, linear between the levels of its file.
With the kernel method, the stored rates are already those on soil.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from oq_nonergodic.engine.datastore import datastores
from oq_nonergodic.errors import InputError
from oq_nonergodic.io.files import checksum

#: The ratio of the x_j is this part of the soil levels' least ratio, within these bounds.
_PART, _RATIOS = 0.9, (1.05, 1.1)
_ALMOST_CERTAIN = 1 - 1e-16


@dataclass(frozen=True)
class Convolution:
    """A job's amplification, from the file ``path``.

    ``rock`` and ``soil`` are the levels, which all IMTs share, and ``steps`` the x_j. ``chances``
    holds the Phi for each code, with axes (IMT, step, soil level), and ``codes`` each site's code.
    """

    path: Path
    rock: np.ndarray
    soil: np.ndarray
    steps: np.ndarray
    chances: dict[bytes, np.ndarray]
    codes: list[bytes]

    def _occurrence(self, counts: np.ndarray) -> np.ndarray:
        """Return P(x_j) - P(x_j+1), for expected counts with the rock levels on their last axis."""
        probability = 1 - np.exp(-counts.astype(float))  # 0 below 1e-16, which ends the curve
        positive = probability > 0
        logs = np.log(np.where(positive, probability, 1))
        interpolation = [
            np.interp(np.log(self.steps), np.log(self.rock), unit)
            for unit in np.eye(len(self.rock))
        ]
        at_steps = np.exp(logs @ np.array(interpolation))
        highest = np.where(positive, self.rock, 0).max(axis=-1, keepdims=True)
        return np.where(self.steps[1:] <= highest, -np.diff(at_steps), 0)

    def on_soil(self, counts: np.ndarray, first_site: int = 0) -> np.ndarray:
        """Amplify expected counts with axes (path, site, IMT, level), from a site onwards."""
        soil = np.empty((*counts.shape[:-1], len(self.soil)), dtype=np.float32)
        for site, imt in np.ndindex(counts.shape[1:3]):
            chances = self.chances[self.codes[first_site + site]][imt]
            probability = self._occurrence(counts[:, site, imt]) @ chances
            soil[:, site, imt] = -np.log1p(-np.minimum(probability, _ALMOST_CERTAIN))
        return soil


def _steps(rock: np.ndarray, soil: np.ndarray) -> np.ndarray:
    ratio = np.clip(_PART * (soil[1:] / soil[:-1]).min(), *_RATIOS)
    count = int(np.log(rock.max() / rock.min()) / np.log(ratio)) + 1
    return np.cumprod([rock.min(), *np.full(count, ratio)])


def _chances(rows: pd.DataFrame, imt: str, steps: np.ndarray, soil: np.ndarray) -> np.ndarray:
    """Return the chance that a step's motion exceeds a soil level, with axes (step, level)."""
    middles = steps[:-1] + np.diff(steps) / 2
    levels = rows["level"] if "level" in rows else np.zeros(len(rows))
    median = np.interp(middles, levels, rows[imt])
    sd = np.interp(middles, levels, rows.get(f"sigma_{imt}", np.zeros(len(rows))))[:, None]
    margin = np.log(median)[:, None] - np.log(soil / middles[:, None])
    return np.where(sd > 0, ndtr(margin / np.where(sd > 0, sd, 1)), np.heaviside(margin, 0.5))


def _file(store: Any, named: Path) -> Path:
    for path in (Path(store.filename).with_name(named.name), named):
        if path.is_file():
            return path
    raise InputError(
        f"{store.filename} holds the rates on rock, and its amplification {named} is missing. "
        "Copy that file beside the datastore, or give the results folder of `oq-nonergodic run`."
    )


def read_convolution(store: Any) -> Convolution | None:
    """Return the amplification that the engine applied to a calculation's curves, if any."""
    from openquake.hazardlib.site_amplification import AmplFunction

    holder = datastores.curve_holder(store)
    oq = holder["oqparam"]
    if oq.soil_intensities is None:
        return None
    path = _file(holder, Path(oq.inputs["amplification"]))
    functions = dict(list(AmplFunction.read_df(str(path)).groupby("ampcode")))
    # A site needs no code if there is only one function.
    unnamed = next(iter(functions)) if len(functions) == 1 else b""
    sites = datastores.rate_holder(store)["sitecol"].complete
    codes = [bytes(code) or unnamed for code in sites.ampcode]
    if not all(code in functions and set(oq.imtls) <= set(functions[code]) for code in set(codes)):
        raise InputError(
            f"{path} lacks a code or an IMT of {holder.filename}, so it has changed since. Copy "
            "the job's own beside the datastore."
        )
    rock, soil = np.array(oq.imtls.array[0], dtype=float), np.array(oq.soil_intensities)
    steps = _steps(rock, soil)
    chances = {
        code: np.array([_chances(functions[code], imt, steps, soil) for imt in oq.imtls])
        for code in set(codes)
    }
    return Convolution(path, rock, soil, steps, chances, codes)


def describe(store: Any, convolution: Convolution | None) -> dict[str, str]:
    """Return the file of each method that amplified the curves, with a convolution's SHA-256."""
    found, oq = {}, datastores.rate_holder(store)["oqparam"]
    if "amplification" in oq.inputs and oq.amplification_method == "kernel":
        found["kernel"] = Path(oq.inputs["amplification"]).name
    if convolution:
        found["convolution"] = f"{convolution.path.name} (SHA-256 {checksum(convolution.path)})"
    return found
