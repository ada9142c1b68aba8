"""The fitted models of a graph, with their terms in the mediators at any values of those."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pymediate.arrays import Array, Selection
from pymediate.design.formula.matrices import Design, Shifted
from pymediate.design.sample import Sample
from pymediate.families import Family
from pymediate.fitting.regression import Regression
from pymediate.methods.regressions.predictor import Predictor, fit_equation, fit_response
from pymediate.methods.simulation.several.copula import Copula

# By column, a mediator's modelled values: (points..., 1, rows or 1).
MediatorValues = Mapping[str, Array]

_MOST_CACHED = 2**22  # entries of one model's tables
_BETWEEN = 0.37  # the place along a chord at which linearity is tested; off-centre, for odd curves


class GraphModels:
    """A regression for each of the sample's ``equations``, and the copula that joins them."""

    def __init__(self, sample: Sample, outcome_family: Family | None = None) -> None:
        self._unlinked, self.regressions = sample.formulas.unlinked, list[Regression]()
        for equation in sample.formulas.modelled:
            design = sample.design(equation.formula.terms)
            model = fit_equation(sample, equation, design, f"the {equation.response.name} model")
            self.regressions.append(replace(model, correlated=True))
        design = sample.design(sample.outcome_formula.terms)
        self.regressions.append(fit_response(sample, "outcome", design, outcome_family))

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """The places of the mediators that the copula joins: those with no path between them.

        Unordered categories have no normal score, and are taken to be independent of the rest.
        """
        models = self.regressions
        return [p for p in self._unlinked if all(models[j].family.name != "multinomial" for j in p)]

    @cached_property
    def copula(self) -> Copula:
        return Copula(self.regressions, self.pairs)


class MediatorTerms:
    """One equation's linear predictor, split by whether a column holds a mediator:

        eta(a, m, x_i) = base(a, x_i) + sum over columns c of beta_c g_c(a, m, x_i).

    ``free`` are the mediators in the equation that are not held at a value, and ``table`` evaluates
    the g_c. Columns are given by their places in ``base.free_columns``; ``uses[c]`` names the free
    mediators in column c.
    """

    def __init__(
        self, sample: Sample, place: int, model: Regression, settings: Sequence[Mapping[str, Any]]
    ) -> None:
        self._sample, self._place, self._settings, self.model = sample, place, settings, model
        responses = [sample.formulas.modelled[j].response for j in sample.formulas.parents[place]]
        self.free = {r.column: r for r in responses if r.column not in settings[0]}
        self.base = Predictor(model, self._design, settings, list(self.free))
        columns = [self._design.matrix.columns[j] for j in self.base.free_columns]
        self.names = [column.name for column in columns]
        self.uses = [frozenset(column.variables).intersection(self.free) for column in columns]
        self.all_columns = tuple(range(len(columns)))
        self._tables: dict[Any, Array] = {}
        self._patterns: dict[tuple[int, ...], tuple[Array, Array]] = {}
        if self.free and model.basis.dropped.size:
            self._check_identified()

    @cached_property
    def _design(self) -> Design:
        return self._sample.design(self._sample.formulas.equations[self._place].formula.terms)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_design"}

    @property
    def numeric(self) -> list[str]:
        return [name for name, response in self.free.items() if not response.categorical]

    def using(self, *names: str) -> tuple[int, ...]:
        """The columns that hold any of these mediators."""
        return tuple(j for j, used in enumerate(self.uses) if not used.isdisjoint(names))

    def table(
        self, columns: tuple[int, ...], arm: int, point: MediatorValues, rows: Selection
    ) -> Array:
        """g_c as ``(points..., rows or 1, columns)``; not finite where a term is undefined.

        For values that all rows share it is worked out once, by pattern of the covariates.
        """
        point = {
            name: point[name] for name in sorted(set().union(*(self.uses[j] for j in columns)))
        }
        pattern, examples = self._pattern(columns)
        point_count = np.prod(np.broadcast_shapes(*(value.shape for value in point.values())))
        by_row = any(value.shape[-1] > 1 for value in point.values())
        if by_row or point_count * len(examples) * len(columns) > _MOST_CACHED / 16:
            chosen = np.arange(*rows.indices(len(pattern))) if isinstance(rows, slice) else rows
            return self._evaluate(columns, arm, point, chosen)
        key = columns, arm, *((value.shape, value.tobytes()) for value in point.values())
        if (table := self._tables.get(key)) is None:
            table = self._evaluate(columns, arm, point, examples)
            if sum(cached.size for cached in list(self._tables.values())) < _MOST_CACHED:
                self._tables[key] = table
        return table if len(examples) == 1 else table[..., pattern[rows], :]

    def _pattern(self, columns: tuple[int, ...]) -> tuple[Array, Array]:
        """Each row's pattern of the covariates in these columns, and one row for each pattern."""
        if columns not in self._patterns:
            set_alike = [
                n for n, value in self._settings[0].items() if not isinstance(value, Shifted)
            ]
            places = self.base.free_columns[list(columns)]
            self._patterns[columns] = self._design.patterns(places, [*set_alike, *self.free])
        return self._patterns[columns]

    def _evaluate(
        self, columns: tuple[int, ...], arm: int, point: MediatorValues, rows: Array
    ) -> Array:
        shape = np.broadcast_shapes((1, len(rows)), *(value.shape for value in point.values()))
        values = {
            name: self.free[name].to_column(np.broadcast_to(value, shape).ravel())
            for name, value in point.items()
        }
        places, point_rows = (
            self.base.free_columns[list(columns)],
            np.broadcast_to(rows, shape).ravel(),
        )
        table = self._design.together(places, point_rows, self._settings[arm], values)
        return table.reshape(*shape[:-2], len(rows), len(columns))

    def is_affine(self, columns: tuple[int, ...], names: Collection[str]) -> bool:
        """Whether the columns are jointly linear, with an intercept, in these mediators.

        It is tested on random chords, which reach five SDs beyond the data: a column's value at a
        point between two others must be the same mix of its values at those two.
        """
        columns = tuple(j for j in columns if not self.uses[j].isdisjoint(names))
        if not columns:
            return True
        rows, generator = np.tile(self._probed_rows, 8), np.random.default_rng(0)
        point = {}
        for name, response in self.free.items():
            values = response.values
            if name not in names:
                point[name] = generator.choice(values, (1, 1, len(rows)))
                continue
            margin = 5 * values.std()
            ends = generator.uniform(
                values.min() - margin, values.max() + margin, (2, 1, len(rows))
            )
            ends[0, 0, ::2] = generator.choice(values, len(rows) // 2)
            point[name] = np.concatenate([ends, _BETWEEN * ends[:1] + (1 - _BETWEEN) * ends[1:]])
        for arm in (0, 1):
            first, second, between = table = self._evaluate(columns, arm, point, rows)
            gaps = np.abs(_BETWEEN * first + (1 - _BETWEEN) * second - between)
            if not (gaps <= 1e-10 * np.abs(table).max(axis=(0, 1))).all():
                return False
        return True

    @cached_property
    def _probed_rows(self) -> Array:
        """Some evenly spaced rows, and for each column the row in which it is largest."""
        values = self._design.matrix.values
        largest = [np.argmax(np.abs(values[:, [j]])) for j in self.base.free_columns]
        return np.union1d(largest, np.linspace(0, len(values) - 1, 24)).astype(int)

    def _check_identified(self) -> None:
        """Refuse a model that cannot predict with the mediators shuffled among the rows.

        Building the ``Predictor`` makes the check.
        """
        generator = np.random.default_rng(0)
        shuffled = {}
        for name, response in self.free.items():
            values = response.to_column(generator.permutation(response.values))
            shuffled[name] = getattr(values, "original", values)
        Predictor(self.model, self._design, [{**setting, **shuffled} for setting in self._settings])
