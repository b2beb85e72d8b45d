"""Soil curves from rock curves, as the engine's convolution method defines them.

The engine stores the rates on rock, and amplifies each path's probabilities afterwards:

    P_soil(z) = sum_j [P(x_j) - P(x_j+1)] Phi(ln(a(m_j) m_j / z) / s(m_j)).

The rock motions x_j rise by a constant ratio from the job's lowest level, up to the last at which
the curve is positive. P is linear in log-log between the job's levels, m_j is the middle of a step,
and a and s are the amplification's median and ln sd, linear between the levels of its file.
With the kernel method, the stored rates are already those on soil.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

#: The ratio x_j+1 / x_j is this fraction of the least ratio of two soil levels, within the bounds.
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

    @classmethod
    def of(
        cls,
        path: Path,
        functions: Mapping[bytes, pd.DataFrame],
        codes: list[bytes],
        imts: Sequence[str],
        rock: np.ndarray,
        soil: np.ndarray,
    ) -> "Convolution":
        """Tabulate the ``functions``, which hold the rows of the engine's file for each code."""
        steps = _steps(rock, soil)
        chances = {
            code: np.array([_chances(functions[code], imt, steps, soil) for imt in imts])
            for code in set(codes)
        }
        return cls(path, rock, soil, steps, chances, codes)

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
