"""What a summary and a methods section say of the groups."""

from __future__ import annotations

from collections.abc import Iterator

from pymediate.design.formula.groups import group_name
from pymediate.design.groupings import Grouping
from pymediate.design.multilevel import level_of, linked_groups
from pymediate.labels import Labels, in_words
from pymediate.methods.analysis import Analysis
from pymediate.methods.simulation.multilevel.components import mixed_part

_MOST_NAMED = 12


def group_label(name: str, labels: Labels) -> str:
    whole = labels.column(name)
    return ":".join(map(labels.column, name.split(":"))) if whole == name else whole


def _described(grouping: Grouping, analysis: Analysis) -> str:
    formulas = [equation.formula for equation in analysis.sample.formulas.equations]
    kinds = {
        "random effects": [term.group for formula in formulas for term in formula.random],
        "absorbed": [group for formula in formulas for group in formula.absorbed],
    }
    used = [kind for kind, groups in kinds.items() if grouping.column in map(group_name, groups)]
    low, high = grouping.sizes.min(), grouping.sizes.max()
    sizes = f"{low:,}" if low == high else f"{low:,} to {high:,}"
    return (
        f"{group_label(grouping.column, analysis.setting.labels)} ({len(grouping.sizes):,} groups "
        f"of {sizes} rows, {' and '.join(used)})"
    )


def group_facts(analysis: Analysis) -> dict[str, str]:
    sample, labels = analysis.sample, analysis.setting.labels
    by_level: dict[str, list[str]] = {}
    for name in dict.fromkeys(
        [*sample.formulas.causes, sample.outcome.column, *sample.formulas.terms.variables]
    ):
        level = level_of(sample, name, sample.sampling.groups.values())
        unit = group_label(level.column, labels) if level else "row"
        by_level.setdefault(unit, []).append(labels.column(name))
    levels = []
    for unit, names in by_level.items():
        more = [f"{len(names) - _MOST_NAMED} more"] if len(names) > _MOST_NAMED else []
        levels.append(f"{in_words(names[:_MOST_NAMED] + more)} by {unit}")
    return {
        "Groups": "; ".join(
            _described(grouping, analysis) for grouping in sample.sampling.groups.values()
        ),
        "Levels": "; ".join(levels),
    }


def group_account(analysis: Analysis) -> Iterator[str]:
    sample, models = analysis.sample, analysis.estimator.regressions
    yield f"The rows lay in groups of {group_facts(analysis)['Groups']}."
    if titles := [model.maximum.criterion.title for model in filter(None, map(mixed_part, models))]:
        yield (
            f"Models with random effects were fitted by {in_words(list(dict.fromkeys(titles)))}, "
            "and the effects average over the population of groups."
        )
    if linked_groups(sample):
        yield (
            "The random effects of the two models were free to covary, and the effects "
            "include those covariances (Kenny, Korchmaros and Bolger, 2003; Bauer, "
            "Preacher and Gil, 2006)."
        )
