"""From a flatfile's amplitudes to their logarithms, in the backbone's unit and component."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from oq_nonergodic import imts
from oq_nonergodic.errors import InputError, listing
from oq_nonergodic.records.columns import Columns
from oq_nonergodic.records.headers import units
from oq_nonergodic.records.headers.components import (
    FIRST,
    GEOMETRIC_MEAN,
    LARGER,
    QUADRATIC_MEAN,
    ROTD50,
    SECOND,
    VERTICAL,
    standard,
    word,
)
from oq_nonergodic.records.ledger import Ledger
from oq_nonergodic.records.measures import Measure, Measures, is_residual
from oq_nonergodic.records.reading import Reading
from oq_nonergodic.records.target import Target

#: How two horizontals, with axes (2, row), make one component.
_OF_TWO = {
    GEOMETRIC_MEAN: lambda pair: np.sqrt(pair[0] * pair[1]),
    LARGER: lambda pair: np.maximum(pair[0], pair[1]),
    QUADRATIC_MEAN: lambda pair: np.sqrt((pair[0] ** 2 + pair[1] ** 2) / 2),
}
#: The peaks of a single axis keep their sign.
_AXES = (FIRST, SECOND, VERTICAL)
#: Up to this period in s, SA is within so many times PGA.
_RIGID_PERIOD, _RIGID_RATIO = 0.05, 5.0


@dataclass(frozen=True)
class _Recipe:
    """One way to get an IMT's motion: from one column, or from two horizontals' columns.

    The motion is in ``component``. Multiplying it by ``factor`` converts it to the component
    ``result``.
    """

    component: str | None
    parts: tuple[Measure, ...]
    result: str | None = None
    factor: float = 1.0


@dataclass(frozen=True)
class MotionReader:
    """Reads the motions of some rows. ``stated`` is the component of columns that name none.

    ``components`` collects those in which the motions end. ``by_imt`` has, where the file states
    it, the component that it gives a backbone of none, and the one in which that IMT ends.
    """

    columns: Columns
    reading: Reading
    target: Target
    stated: str | None
    ledger: Ledger
    components: set[str] = field(default_factory=set)
    by_imt: dict[str, list[str]] = field(default_factory=dict)

    def _available(self, imt: str, found: Mapping[str | None, Measure]) -> list[_Recipe]:
        """Return every component that the columns give."""
        recipes = {name or self.stated: (one,) for name, one in found.items()}
        pairs: dict[str | None, tuple[Measure, ...]] = {}
        if FIRST in found and SECOND in found:
            means = [QUADRATIC_MEAN] if imts.unit(imt) == "g s" else [GEOMETRIC_MEAN, LARGER]
            pairs = dict.fromkeys(means, (found[FIRST], found[SECOND]))
            del recipes[FIRST], recipes[SECOND]
        return [_Recipe(name, parts) for name, parts in {**pairs, **recipes}.items()]

    def _preferred(self, imt: str, found: Mapping[str | None, Measure]) -> list[_Recipe]:
        """Return the components that may serve, best first: the backbone's own, then RotD50."""
        available, wanted = self._available(imt, found), self.target.component
        if chosen := self.reading.component and standard(self.reading.component):
            recipes = [one for one in available if one.component in (chosen, None)]
            recipes = [_Recipe(chosen, one.parts) for one in recipes]
            if not recipes:
                has = listing(word(str(one.component)) for one in available)
                raise InputError(f"{self.ledger.path} has {imt} as {has}, not as {word(chosen)}.")
        else:
            order = [wanted, ROTD50, GEOMETRIC_MEAN, QUADRATIC_MEAN]
            recipes = sorted(
                available, key=lambda one: [*order, one.component].index(one.component)
            )
        suitable = [
            one
            for one in recipes
            if one.component is None or (one.component == VERTICAL) == (wanted == VERTICAL)
        ]
        if not suitable and wanted:
            raise InputError(
                f"{self.ledger.path} has {imt} as {word(str(recipes[0].component))}, but the "
                f"{self.target.owner('component')} predicts {word(wanted)}. Vertical and "
                "horizontal motions do not mix: use the publisher's other file, or backbone."
            )
        return suitable or recipes

    def _recipes(self, imt: str, found: Mapping[str | None, Measure]) -> list[_Recipe]:
        """Return an IMT's recipes, best first, all converted to one component.

        That is the backbone's if the engine can convert to it, and otherwise the best recipe's own.
        """
        recipes, wanted = self._preferred(imt, found), self.target.component
        best = recipes[0].component
        result = wanted if best and self.target.ratio(best, wanted, imt) else best
        if best and wanted and result != wanted and best != QUADRATIC_MEAN:
            differ = (
                f"The motions are {word(best)} and the {self.target.owner('component')} predicts "
                f"{word(wanted)}. The engine cannot convert between them"
            )
            if "component" in self.target.fitted:
                raise InputError(f"{self.ledger.path}: {differ}. Give {word(wanted)} motions.")
            self.ledger.warn("other-component", f"{differ}, so the difference is in the intercept.")
        factors = [(one, self.target.ratio(one.component, result, imt)) for one in recipes]
        return [_Recipe(one.component, one.parts, result, by) for one, by in factors if by]

    def _unit(self, found: Measure) -> str:
        return units.amplitude_unit(found.imt, self.reading.unit, found.unit)

    def _amplitudes(self, found: Measure, rows: pd.Index) -> pd.Series:
        """Return a column in the engine's unit."""
        values = self.columns.numbers(found.column)[0][rows]
        if found.component in _AXES and not imts.number(found.imt):
            values = values.abs()
        if (negative := (values < 0).sum()) > max(0.05 * values.count(), 1):
            raise InputError(
                f"{self.ledger.path}: {negative} amplitudes of {found.imt} are not positive. If "
                f"the column holds ln residuals, give --residuals or name it residual_{found.imt}."
            )
        return values.where(values > 0) * units.factor_to_engine(found.imt, self._unit(found))

    def _logarithms(self, recipe: _Recipe, rows: pd.Index) -> pd.Series:
        if is_residual(recipe.parts[0], self.reading):
            return self.columns.numbers(recipe.parts[0].column)[0][rows]
        parts = [self._amplitudes(part, rows) for part in recipe.parts]
        combined = parts[0] if len(parts) == 1 else _OF_TWO[str(recipe.component)](parts)
        return np.log(combined * recipe.factor)

    def explain_missing(self, measures: Measures, missing: pd.DataFrame) -> None:
        """Record why each missing value is missing: unreadable, not positive, or an empty cell."""
        for imt in missing.columns[missing.any()]:
            lines, best = missing.index[missing[imt]], self._preferred(imt, measures[imt])[0]
            values, unreadable = (one[lines] for one in self.columns.numbers(best.parts[0].column))
            nonsense, not_positive = unreadable != "", values <= 0
            reasons = [f"not a number: {cell!r}" for cell in unreadable[nonsense]]
            self.ledger.drop(lines[nonsense], "not a number", reasons, imt)
            self.ledger.drop(lines[not_positive], "the amplitude is not positive", imt=imt)
            self.ledger.drop(lines[~nonsense & ~not_positive], "no value", imt=imt)

    def _describe(self, recipes: list[_Recipe]) -> str:
        """Say which columns one component of some IMTs came from, and what was done to it."""
        first, headers = recipes[0], self.columns.sheet.headers
        text = " and ".join(headers[part.column] for part in first.parts)
        text += " and the like" if len(recipes) > 1 else ""
        if is_residual(first.parts[0], self.reading):
            return f"{text}, ln residuals"
        component = word(first.component) if first.component else "component not stated"
        converted = (
            f" converted to {word(str(first.result))}" if first.result != first.component else ""
        )
        return f"{text}, in {self._unit(first.parts[0])}, {component}{converted}"

    def _given_and_final(
        self, imt: str, found: Mapping[str | None, Measure], best: _Recipe
    ) -> list[str]:
        """Return an IMT's component in the file and after conversion. Residuals keep theirs."""
        final = best.component if is_residual(best.parts[0], self.reading) else best.result
        given = replace(self, target=Target())._preferred(imt, found)[0].component
        return [str(given or final), str(final)]

    def read(self, measures: Measures, rows: pd.Index) -> tuple[pd.DataFrame, dict[str, pd.Series]]:
        """Return ln amplitudes or residuals by IMT, and by kind of IMT where each row's came from.

        A row takes the best component that it has. An IMT that no row has is left out.
        """
        values: dict[str, pd.Series] = {}
        used: dict[tuple[str, str | None], list[tuple[_Recipe, pd.Series]]] = {}
        for imt, found in measures.items():
            recipes, column = self._recipes(imt, found), pd.Series(np.nan, rows)
            for recipe in recipes:
                logarithms = self._logarithms(recipe, rows)
                if (filled := column.isna() & logarithms.notna()).any():
                    used.setdefault((imts.family(imt), recipe.component), []).append(
                        (recipe, filled)
                    )
                column = column.fillna(logarithms)
            if column.notna().any():
                values[imt] = column
                if (result := recipes[0].result) and result != QUADRATIC_MEAN:
                    self.components.add(result)
                    self.by_imt[imt] = self._given_and_final(imt, found, recipes[0])
        origins: dict[str, pd.Series] = {}
        for (family, _), uses in used.items():
            served = np.any([filled for _, filled in uses], axis=0)
            before = origins.get(family, pd.Series("", rows, dtype=object))
            origins[family] = before.mask(served, self._describe([recipe for recipe, _ in uses]))
        return pd.DataFrame(values, rows), origins

    def check_accelerations(self, measures: Measures, rows: pd.Index) -> None:
        """Refuse spectral displacements, which ESM publishes under the same headers as SA."""
        rigid = [imt for imt in measures if imts.family(imt) == "SA"]
        rigid = [imt for imt in rigid if imts.period(imt) <= _RIGID_PERIOD]
        if "PGA" not in measures or not rigid:
            return
        imt = min(rigid, key=imts.period)
        for component in measures["PGA"].keys() & measures[imt].keys():
            pair = [measures[name][component] for name in ("PGA", imt)]
            if any(is_residual(one, self.reading) for one in pair):
                continue
            pga, spectral = (self._amplitudes(one, rows) for one in pair)
            ratios = (spectral / pga).dropna()
            if len(ratios) and not 1 / _RIGID_RATIO < ratios.median() < _RIGID_RATIO:
                raise InputError(
                    f"{self.ledger.path}: {imt} is typically {ratios.median():.2g} times PGA, and "
                    "should be near it. Its spectra may be displacements, or in another unit. "
                    "Use the publisher's file of accelerations."
                )
