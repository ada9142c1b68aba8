"""Choose and run the inference that a plan asks for, and pool imputations."""

from __future__ import annotations

from collections.abc import Sequence

from pymediate.design.sample import Sample
from pymediate.errors import MediationError
from pymediate.inference.bootstrap import bootstrap
from pymediate.inference.plan import RESAMPLED, Plan
from pymediate.inference.quasi_bayes import quasi_bayes
from pymediate.inference.sandwich import delta, from_covariance, stacked
from pymediate.inference.statistic import ModelStatistic, Statistic
from pymediate.inference.uncertainty import Draws, Pooled, Single, Uncertainty

MOST_FAILURES = 0.1  # as a share of the draws


class TooManyFailures(MediationError):
    """The draws or resamples that are left would give a biased interval."""


def quantify(statistic: Statistic, sample: Sample, plan: Plan) -> Single:
    """The statistic's uncertainty, by the bootstrap, parameter draws or an analytic variance.

    An analytic variance holds the covariates fixed if the statistic is ``conditional`` (the delta
    method). Otherwise it is the statistic's own formula, or the sandwich of its influence function.
    """
    if plan.kind in RESAMPLED:
        return _checked(bootstrap(statistic, sample, plan), "resamples")
    if isinstance(statistic, ModelStatistic) and statistic.conditional:
        if plan.kind == "quasi_bayes":
            return _checked(quasi_bayes(statistic, sample, plan), "draws")
        return delta(statistic, sample, plan)
    if plan.kind == "quasi_bayes":
        raise NotImplementedError("Quasi-Bayesian draws need a conditional ModelStatistic.")
    if (covariance := statistic.analytic_covariance()) is not None:
        return from_covariance(statistic.estimate, covariance)
    return stacked(statistic, sample, naive=plan.kind == "naive")


def pool(members: Sequence[Single], freedom: float) -> Uncertainty:
    """The imputations' uncertainties as one. ``freedom`` is that of the complete data."""
    return members[0] if len(members) == 1 else Pooled(list(members), freedom)


def _checked(uncertainty: Draws, noun: str) -> Draws:
    failed, total = int((~uncertainty.succeeded).sum()), len(uncertainty.draws)
    if failed > MOST_FAILURES * total:
        raise TooManyFailures(
            f"{failed:,} of {total:,} {noun} failed, more than the {MOST_FAILURES:.0%} allowed: a "
            "model had complete separation, did not converge or had no finite mean, or an arm or "
            "a treatment-by-mediator cell was empty. Simplify the formulas, merge rare levels, or "
            "use an analytic inference."
        )
    return uncertainty
