"""What a summary and a warning say of unequal weights."""

from __future__ import annotations

from collections.abc import Sequence

from pymediate.design.sample import Sample
from pymediate.errors import Note, capitalized, listing
from pymediate.methods.weighting.weights import RegressionWeighting, Weighting

_FEW_SHARE, _HEAVY_SHARE = 0.2, 0.1
_HEAVY_WEIGHT = 15  # in a small arm, a lighter row with a tenth of the weight costs no coverage
_ENOUGH_ROWS = 50  # effective ones, where the intervals allow for the mediator's long tail
_FEWEST_FOR_TAILS = 0.1  # degrees of freedom, below which even the widened intervals fall short


def describe_weights(weighting: Weighting, arms: Sequence[int]) -> str:
    found = {("control", "treated")[arm]: weighting.concentration[arm] for arm in arms}
    sizes = [f"{own.effective:,.0f} of {own.rows:,} {name}" for name, own in found.items()]
    largest = max(own.largest for own in found.values())
    return f"effective sample size {' and '.join(sizes)}; largest weight {largest:.1f}"


def concentration_warnings(
    sample: Sample, weighting: Weighting, arms: Sequence[int], remedy: str, allows_for_tail: bool
) -> list[str]:
    """``allows_for_tail``: the intervals hold under the long tail of a numeric mediator's weights,
    so a small effective share is a fault only if the treatment's weights have a part in it."""
    texts = []
    for arm in arms:
        own = weighting.concentration[arm]
        heavy = max(_HEAVY_SHARE * own.rows, _HEAVY_WEIGHT)
        is_few = own.effective < _FEW_SHARE * own.rows
        if is_few and allows_for_tail and own.effective >= _ENOUGH_ROWS:
            is_few = weighting.plain_size(arm) < own.rows / 2
        if is_few or own.largest > heavy:
            texts.append(
                f"Few rows carry the estimate in the arm {sample.arm_name(arm)}: its effective "
                f"sample size is {own.effective:,.0f} of {own.rows:,}, and one row has "
                f"{own.largest / own.rows:.0%} of the weight. Intervals may be too narrow. Look at "
                f"plot_weights(), and consider {remedy}."
            )
    return texts


def tail_notes(
    sample: Sample, weighting: RegressionWeighting, freedoms: dict[int, float], remedy: str
) -> list[Note]:
    """``freedoms`` are those of the arms whose intervals were widened for a long tail."""
    if not freedoms:
        return []
    arm = min(freedoms, key=weighting.tail_freedom)
    names = listing(equation.response.name for equation in sample.mediators)
    finding = (
        f"The weights for {names} have a long tail (their logs have an SD of "
        f"{weighting.shifts[arm]:.1f}), so weighting leans on rare rows"
    )
    widened = f"were widened for that, with as few as {freedoms[arm]:.1f} degrees of freedom"
    if weighting.tail_freedom(arm) >= _FEWEST_FOR_TAILS:
        advice = f" For narrower ones, {remedy}." if remedy else ""
        return [Note(f"{finding}, and the intervals {widened}.{advice}")]
    advice = f" {capitalized(remedy)}." if remedy else ""
    text = (
        f"{finding}, of which this sample has too few: the effects tend to be off, and the "
        f"intervals can miss though they {widened}.{advice}"
    )
    return [Note(text, warn=True)]
