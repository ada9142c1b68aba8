"""Quasi-Bayesian (Monte Carlo) inference: parameters are drawn from their normal approximation.

    draw_b = f(theta + R' z_b),    z_b standard normal,

where f is the statistic, theta the estimates of all its models' parameters, and R' R their
covariance (``sandwich.parameter_root``). The covariates stay fixed. This is Algorithm 1 in the 2009
draft of Imai, Keele and Tingley, except that f integrates over the mediator instead of sampling it,
and that the point estimate is f(theta), not the mean of the draws. With clusters R has a row for
each, so z_b holds one multiplier for each cluster.
"""

from __future__ import annotations

from dataclasses import dataclass

from pymediate.arrays import Array
from pymediate.design.sample import Sample
from pymediate.inference.clusters import freedom
from pymediate.inference.few_units import correction_for
from pymediate.inference.finite_differences import Averaged
from pymediate.inference.parallel import run_blocks
from pymediate.inference.plan import Plan
from pymediate.inference.row_subset import for_draws
from pymediate.inference.sandwich import parameter_root
from pymediate.inference.statistic import ModelStatistic
from pymediate.inference.uncertainty import Draws

_BLOCK = 128  # draws that come from one random generator


@dataclass(frozen=True)
class _ParameterSampler:
    """Gives a numbered block of draws, ``(size, k)``. ``root`` is R, and ``shifted`` is f."""

    statistic: ModelStatistic
    shifted: Averaged
    root: Array
    stream: int
    plan: Plan

    def __call__(self, number: int, size: int) -> Array:
        # Filled row by row, so that the draws of a root's first rows do not depend on its length.
        normal = self.plan.generator(2, self.stream, number).standard_normal((len(self.root), size))
        changes = normal.T @ self.root
        return self.shifted(changes) + self.statistic.refinement(changes)


def quasi_bayes(statistic: ModelStatistic, sample: Sample, plan: Plan) -> Draws:
    root, space = parameter_root(statistic, sample, plan)
    shifted = for_draws(statistic, root, plan.draws)
    # Subgroups that share clusters share the clusters' multipliers too.
    sampler = _ParameterSampler(
        statistic, shifted, root, 0 if space == "units" else plan.stream, plan
    )
    draws = run_blocks(sampler, plan.draws, _BLOCK, plan, "Simulation")
    correction = correction_for(statistic, sample, by_model=True) if plan.robust else None
    return Draws(statistic.estimate, draws, freedom=freedom(sample), correction=correction)
