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

# By column, a mediator's modelled values: (cells..., 1, rows or 1).
Point = Mapping[str, Array]

_MOST_KEPT = 2**22  # cells of one model's tables


class Fitted:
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
        """Those that the copula joins. Categories without an order have no normal score."""
        models = self.regressions
        return [p for p in self._unlinked if all(models[j].family.name != "multinomial" for j in p)]

    @cached_property
    def copula(self) -> Copula:
        return Copula(self.regressions, self.pairs)


class Terms:
    """One equation's predictor: a ``base`` in each arm, and the columns of the ``free`` variables.

    Column sets are places in ``base.free_columns``.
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
        self.every = tuple(range(len(columns)))
        self._kept: dict[Any, Array] = {}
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
        return tuple(j for j, used in enumerate(self.uses) if not used.isdisjoint(names))

    def table(self, columns: tuple[int, ...], arm: int, point: Point, rows: Selection) -> Array:
        """``(cells..., rows or 1, columns)``; not finite where a term is undefined.

        For values that all rows share it is worked out once, by pattern of the covariates.
        """
        point = {
            name: point[name] for name in sorted(set().union(*(self.uses[j] for j in columns)))
        }
        pattern, examples = self._pattern(columns)
        cells = np.prod(np.broadcast_shapes(*(value.shape for value in point.values())))
        by_row = any(value.shape[-1] > 1 for value in point.values())
        if by_row or cells * len(examples) * len(columns) > _MOST_KEPT / 16:
            chosen = np.arange(*rows.indices(len(pattern))) if isinstance(rows, slice) else rows
            return self._evaluate(columns, arm, point, chosen)
        key = columns, arm, *((value.shape, value.tobytes()) for value in point.values())
        if (table := self._kept.get(key)) is None:
            table = self._evaluate(columns, arm, point, examples)
            if sum(kept.size for kept in list(self._kept.values())) < _MOST_KEPT:
                self._kept[key] = table
        return table if len(examples) == 1 else table[..., pattern[rows], :]

    def _pattern(self, columns: tuple[int, ...]) -> tuple[Array, Array]:
        if columns not in self._patterns:
            alike = [n for n, value in self._settings[0].items() if not isinstance(value, Shifted)]
            places = self.base.free_columns[list(columns)]
            self._patterns[columns] = self._design.patterns(places, [*alike, *self.free])
        return self._patterns[columns]

    def _evaluate(self, columns: tuple[int, ...], arm: int, point: Point, rows: Array) -> Array:
        shape = np.broadcast_shapes((1, len(rows)), *(value.shape for value in point.values()))
        values = {
            name: self.free[name].to_column(np.broadcast_to(value, shape).ravel())
            for name, value in point.items()
        }
        places, every = self.base.free_columns[list(columns)], np.broadcast_to(rows, shape).ravel()
        table = self._design.together(places, every, self._settings[arm], values)
        return table.reshape(*shape[:-2], len(rows), len(columns))

    def is_affine(self, columns: tuple[int, ...], names: Collection[str]) -> bool:
        """Whether the columns are together a straight function of these variables."""
        columns = tuple(j for j in columns if not self.uses[j].isdisjoint(names))
        if not columns:
            return True
        rows, generator = np.tile(self._telling_rows, 8), np.random.default_rng(0)
        point = {}
        for name, response in self.free.items():
            values = response.values
            if name not in names:
                point[name] = generator.choice(values, (1, 1, len(rows)))
                continue
            reach = 5 * values.std()
            ends = generator.uniform(values.min() - reach, values.max() + reach, (2, 1, len(rows)))
            ends[0, 0, ::2] = generator.choice(values, len(rows) // 2)
            point[name] = np.concatenate([ends, 0.37 * ends[:1] + 0.63 * ends[1:]])
        for arm in (0, 1):
            first, second, between = table = self._evaluate(columns, arm, point, rows)
            gaps = np.abs(0.37 * first + 0.63 * second - between)
            if not (gaps <= 1e-10 * np.abs(table).max(axis=(0, 1))).all():
                return False
        return True

    @cached_property
    def _telling_rows(self) -> Array:
        """Some rows, with one for each column in which it is not zero."""
        values = self._design.matrix.values
        largest = [np.argmax(np.abs(values[:, [j]])) for j in self.base.free_columns]
        return np.union1d(largest, np.linspace(0, len(values) - 1, 24)).astype(int)

    def _check_identified(self) -> None:
        """With the mediators shuffled apart from one another, and from the covariates."""
        generator = np.random.default_rng(0)
        shuffled = {}
        for name, response in self.free.items():
            values = response.to_column(generator.permutation(response.values))
            shuffled[name] = getattr(values, "original", values)
        Predictor(self.model, self._design, [{**own, **shuffled} for own in self._settings])
