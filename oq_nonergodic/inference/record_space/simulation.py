"""Prior draws of one term at scattered pairs of event and station, jointly over IMTs.

A term with a spatial factor is a sum of J waves, new in every realization (the spectral method):

    u(e, s) = Re sum of c_j sqrt(w_j / J) exp(i phase_j(e)) exp(i phase_j(s)).

The amplitudes c have standard normal real and imaginary parts. For the factor exp(-d / length),
the phase is omega . position, with omega from that kernel's spectrum,

    p(omega) proportional to length^n (1 + length^2 |omega|^2)^(-(n + 1) / 2),  in n dimensions.

For "the same one", each level has a uniform phase of its own. The covariance over realizations is
then exactly the term's, at a cost that is linear in the pairs.

All IMTs share the waves, so that their fields are correlated even where their lengths differ. The
waves come from the average of their spectra, and w is an IMT's own spectrum over that average.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.special import ndtri, softmax

from oq_nonergodic.inference.record_space import loops
from oq_nonergodic.inference.record_space.design import Pairs, Places
from oq_nonergodic.matrices import square_root
from oq_nonergodic.model import magnitudes
from oq_nonergodic.model.terms import ANY, EVENT, NEAR, SAME, SEQUENCE, Hyperparameters, Term

WAVES = 192
_PAIRS_AT_ONCE = 256


def correlated_normals(
    root: np.ndarray, shape: tuple[int, ...], generator: np.random.Generator
) -> np.ndarray:
    """Return normal draws with axes (IMT, *shape), given the root of their correlation."""
    white = generator.standard_normal((len(root), *shape), dtype=np.float32)
    return np.tensordot(root.astype(np.float32), white, 1)


def _uniform_phases(count: int, generator: np.random.Generator) -> np.ndarray:
    return np.float32(2 * np.pi) * generator.random((count, WAVES), np.float32)


class _Factor:
    """A term's factor over events or over stations, at the ``level`` of each pair.

    With ``by_sequence``, a spatial factor is zero between sequences: each adds phases of its own.
    """

    def __init__(
        self,
        kind: str,
        places: Places,
        chosen: np.ndarray,
        lengths: list[float],
        by_sequence: bool = False,
    ) -> None:
        used, self.level = np.unique(chosen * (kind != ANY), return_inverse=True)
        points = places.points[used]
        self.kind, self.lengths = kind, np.array(lengths)
        self.points = (points - points.mean(axis=0)).astype(np.float32)
        self.sequence = places.levels[SEQUENCE][used] if by_sequence else None

    def keep(self, levels: np.ndarray) -> np.ndarray:
        """Keep only some levels, if that changes no random number. Return their new positions."""
        if self.kind != NEAR or self.sequence is not None:
            return levels
        used, positions = np.unique(levels, return_inverse=True)
        self.points = self.points[used]
        return positions

    @cached_property
    def _waves(self) -> np.ndarray:
        """The space that each realization's waves fill in turn."""
        return np.empty((2, len(self.points), WAVES), np.float32)

    def waves(
        self, imt_of_wave: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return cos and sin of the phases, by (2, level, wave), and ln p(omega) by (IMT, wave)."""
        ln_spectra = np.zeros((len(self.lengths), WAVES))
        if self.kind == NEAR:
            dimensions, lengths = self.points.shape[1], self.lengths[:, None]
            # A normal vector over a half-normal number has p(omega). The number is stratified.
            strata = generator.permutation(WAVES) + generator.uniform(1e-6, 1, WAVES)
            wavelength = self.lengths[imt_of_wave] * ndtri((1 + strata / WAVES) / 2)
            omega = generator.standard_normal((dimensions, WAVES)) / wavelength
            phase = self.points @ omega.astype(np.float32)
            if self.sequence is not None:
                phase += _uniform_phases(self.sequence.max() + 1, generator)[self.sequence]
            decay = np.log1p(lengths**2 * (omega**2).sum(axis=0))
            ln_spectra = dimensions * np.log(lengths) - (dimensions + 1) / 2 * decay
        else:
            phase = _uniform_phases(len(self.points), generator)
        np.cos(phase, out=self._waves[0])
        np.sin(phase, out=self._waves[1])
        return self._waves, ln_spectra


def _alike(term: Term, pairs: Pairs) -> np.ndarray:
    """Return each pair's event. A term without a length has one place for an event or sequence."""
    if term.over_events != SAME:
        return pairs.event
    levels = pairs.events.levels[SEQUENCE if term.by_sequence else EVENT]
    _, first_place, level = np.unique(levels, return_index=True, return_inverse=True)
    return first_place[level][pairs.event]


def _knot_root(term: Term, values: Hyperparameters) -> np.ndarray:
    """Return R, with axes (mode, knot) and as few modes as give R' R = the term's covariance."""
    covariance = magnitudes.knot_covariance(term, values)
    if not term.across_magnitudes:
        return np.sqrt(covariance.diagonal())[None]
    modes = magnitudes.distinct_knots(term)
    root = square_root(covariance)[:modes]
    root[-1] *= np.sqrt(len(covariance) - modes + 1)  # it stands for so many equal rows
    return root


class TermSimulator:
    """Draws a term at some pairs, for the ``values`` of its hyperparameters at each IMT.

    ``row`` gives each pair's row in a draw: pairs that the term cannot tell apart share one.
    ``knot_roots``, with axes (IMT, mode, knot), turns independent modes into values at the knots.
    """

    def __init__(
        self,
        term: Term,
        values: Sequence[Hyperparameters],
        between_imts: np.ndarray,
        pairs: Pairs,
    ) -> None:
        event_lengths = [own.get(term.length, np.inf) for own in values]
        station_lengths = [own.get(term.station_length, np.inf) for own in values]
        self.events = _Factor(
            term.over_events, pairs.events, _alike(term, pairs), event_lengths, term.by_sequence
        )
        self.stations = _Factor(term.over_stations, pairs.stations, pairs.station, station_lengths)
        numbers = self.events.level * len(self.stations.points) + self.stations.level
        distinct, self.row = np.unique(numbers, return_inverse=True)
        self.event, self.station = np.divmod(distinct, len(self.stations.points))
        self.imt_root = square_root(between_imts)
        self.knot_roots = np.array([_knot_root(term, own) for own in values], dtype=np.float32)

    def keep_first(self, count: int) -> None:
        """Save the work at all but the first ``count`` pairs, without changing their draws."""
        self.row = self.row[:count]
        if NEAR in (self.events.kind, self.stations.kind):
            used, self.row = np.unique(self.row, return_inverse=True)
            self.event, self.station = self.events.keep(self.event[used]), self.station[used]

    def draw_modes(self, generator: np.random.Generator) -> np.ndarray:
        """Return one realization of unit variance, with axes (IMT, mode, row)."""
        imts, modes, _ = self.knot_roots.shape
        if NEAR not in (self.events.kind, self.stations.kind):
            return correlated_normals(self.imt_root, (modes, len(self.event)), generator)
        imt_of_wave = generator.integers(imts, size=WAVES)
        of_events, event_spectra = self.events.waves(imt_of_wave, generator)
        of_stations, station_spectra = self.stations.waves(imt_of_wave, generator)
        weights = imts * softmax(event_spectra + station_spectra, axis=0)
        amplitudes = correlated_normals(self.imt_root, (modes, 2, WAVES), generator)
        amplitudes *= np.sqrt(weights / WAVES)[:, None, None]
        by_wave = np.ascontiguousarray(amplitudes.reshape(imts * modes, -1).T)
        return self._summed(of_events, of_stations, by_wave).T.reshape(imts, modes, -1)

    def _summed(
        self, of_events: np.ndarray, of_stations: np.ndarray, amplitudes: np.ndarray
    ) -> np.ndarray:
        """Add up the waves at each row, for each column of their ``amplitudes``."""
        field = np.empty((len(self.event), amplitudes.shape[1]), np.float32)
        space = np.empty((_PAIRS_AT_ONCE, 2, WAVES), np.float32)
        for start in range(0, len(field), _PAIRS_AT_ONCE):
            rows, waves = slice(start, start + _PAIRS_AT_ONCE), space[: len(field) - start]
            loops.multiply_waves(
                waves, of_events, of_stations, self.event[rows], self.station[rows]
            )
            np.matmul(waves.reshape(len(waves), -1), amplitudes, out=field[rows])
        return field

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        """Return one realization, with axes (row, IMT, knot)."""
        return np.einsum("imr,imk->rik", self.draw_modes(generator), self.knot_roots)
