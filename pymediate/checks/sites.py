"""Sites that say too little, and where Qin and Hong's (2014) estimators are known to mislead."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from pymediate.arrays import TINY, weighted_variance
from pymediate.checks.check import FALSE_ALARMS_IN_GROUPS, NOTED_LOSS, check, note, warning
from pymediate.checks.weights import by_simulation
from pymediate.design.sample import Sample
from pymediate.errors import counted
from pymediate.findings import Finding
from pymediate.methods.analysis import Analysis
from pymediate.methods.multisite.calibrated import Adjustment, CalibratedSites, mediator_index
from pymediate.methods.multisite.means import MultisiteMeans
from pymediate.methods.multisite.qin_hong import FEWEST_TREATED, QinHongSites
from pymediate.methods.multisite.weights import SiteWeighting
from pymediate.methods.weights.site_arms import SiteArms

_SMALL_ARM, _MEDIUM_ARM = 20, 40  # treated people in the median site
_STRONG_WEIGHTS = 0.25  # their variance, with mean one
_MOST_BORROWING = 0.8  # of the sites


def _is_multisite(analysis: Analysis) -> bool:
    return isinstance(analysis.estimator, MultisiteMeans)


def _is_calibrated(analysis: Analysis) -> bool:
    return isinstance(analysis.estimator, CalibratedSites)


@check(
    Analysis,
    tests=f"whether sites with over {NOTED_LOSS:.0%} of the rows lack enough people in an arm",
    meaning="A site's effects compare its own two arms. A site that cannot give them is left out, "
    "so the averages describe the other sites. `fit.sites` has each one's reason. A smaller loss "
    "is a note.",
    for_reader="Some sites could not contribute.",
    applies=_is_multisite,
)
def sites_left_out(analysis: Analysis) -> Iterator[Finding]:
    assert isinstance(analysis.estimator, MultisiteMeans)
    eligibility = analysis.estimator.eligibility
    if (left_out := (eligibility.reasons != "") & (eligibility.sizes.max(axis=1) > 0)).any():
        reasons = zip(*np.unique(eligibility.reasons[left_out], return_counts=True), strict=True)
        text = (
            f"{left_out.sum():,} of {len(left_out):,} sites "
            f"({counted(eligibility.sizes[left_out].sum(), 'row')}) cannot contribute "
            f"({'; '.join(f'{reason}: {count}' for reason, count in reasons)})."
        )
        is_many = eligibility.sizes[left_out].sum() > NOTED_LOSS * eligibility.sizes.sum()
        status = warning if is_many else note
        yield status(f"{text} The averages describe the others; see .sites.", (), text)


@check(
    Analysis,
    tests=f"whether most sites have under {FEWEST_TREATED} treated people, or over "
    f"{_MOST_BORROWING:.0%} have too little variation in the mediator for a slope of their own",
    meaning="The variance of the effects between sites is their spread less what sampling adds, "
    "and very small sites cannot show the latter. The average effects are unharmed. Where only "
    "some sites are that small, a note says how they were treated.",
    for_reader="Most sites were too small to show how the effects vary between sites.",
    applies=_is_multisite,
)
def small_sites(analysis: Analysis) -> Iterator[Finding]:
    estimator, mediator = analysis.estimator, analysis.sample.mediator.name
    if isinstance(estimator, CalibratedSites) and (count := int((~estimator.has_slope).sum())):
        sites = len(estimator.has_slope)
        text = (
            f"In {count:,} of {sites:,} sites, {{}} varies too little among the treated for a "
            "slope of their own, so they borrow that of similar sites."
        )
        about = [mediator], text.format("{columns}")
        if count < _MOST_BORROWING * sites:
            yield note(text.format(mediator), *about)
        else:
            yield warning(
                f"{text.format(mediator)} The data say little of how the effect of {mediator} "
                "differs by site: rely on the average effects, not on the between-site variances.",
                *about,
            )
    if not isinstance(estimator, QinHongSites):
        return
    if estimator.options.variance == "corrected" and not estimator.uses_u_statistics:
        text = (
            f"Most sites have fewer than {FEWEST_TREATED} treated people, so the between-site "
            "variances tend to be too large."
        )
        yield warning(text, (), text)
    if count := int((~estimator.in_between_variance).sum()):
        why = "one person in an arm"
        if estimator.uses_u_statistics:
            why = f"fewer than {FEWEST_TREATED} treated"
        text = f"The between-site variances leave out {counted(count, 'site')} with {why}."
        yield note(f"{text} Those still count in the average effects.", (), text)


@check(
    Analysis,
    tests="whether people of one site and arm often share a value of the mediator that others "
    "seldom have",
    meaning="That is the mark of a mediator that belongs to groups within the sites, such as "
    "classes. A site's slope then rests on a few groups and not on its people, so the effects are "
    "erratic and the between-site variances too large.",
    remedies={
        "simulation": 'Use `method="simulation"`, with the site as `cluster=` and as `C(site)` in '
        "both formulas."
    },
    for_reader="The mediator {columns} appeared to be a trait of groups within the sites.",
    applies=_is_calibrated,
)
def shared_mediator(analysis: Analysis) -> Iterator[Finding]:
    assert isinstance(analysis.estimator, CalibratedSites)
    if analysis.estimator.is_group_level:
        name = analysis.sample.mediator.name
        yield warning(
            f"{name!r} looks like a trait of groups within the sites, such as classes. A site's "
            "slope then rests on a few groups, so the effects are erratic and the between-site "
            "variances too large.",
            [name],
            simulation=by_simulation(analysis),
        )


@check(
    Analysis,
    tests="whether the estimator is pymediate's own",
    meaning="The default multisite estimator calibrates the weights within each site. It is not "
    "the one of Qin and Hong (2014), and has not been peer reviewed.",
    remedies={
        "paper": 'For their estimator, pass `Multisite(propensity="pooled", variance="robust")`.'
    },
    for_reader="The evidence for pymediate's own estimator, which has not been peer reviewed, is "
    "the simulation studies in the Calibration and Validation pages of its manual.",
    applies=_is_calibrated,
)
def own_estimator(analysis: Analysis) -> Iterator[Finding]:
    yield note(
        "This estimator is pymediate's own. From Qin and Hong (2014) it keeps the site effects, "
        "the weights and the moment estimator of the variances, and it calibrates the weights "
        "within each site. Its evidence is the simulations in the manual's Calibration and "
        "Validation pages.",
        paper="for their estimator, pass method=Multisite(propensity='pooled', variance='robust')",
    )


@check(
    Analysis,
    tests="whether the mediator evidently differs by site in a way that the chosen weights ignore, "
    f"or a typical site has under {_SMALL_ARM} treated people ({_MEDIUM_ARM} with strong weights)",
    meaning="The estimators of Qin and Hong (2014) assume one mediator model for all sites, or one "
    "that differs only in its intercept, and need fairly large sites. Otherwise the indirect "
    "effect and the between-site variances are biased.",
    remedies={"default": "Use the default, `Multisite()`, which allows for both."},
    for_reader="The sites did not meet this estimator's assumptions, so the indirect effect and "
    "the between-site variances may be biased.",
    applies=lambda analysis: isinstance(analysis.estimator, QinHongSites),
)
def site_estimator_bias(analysis: Analysis) -> Iterator[Finding]:
    assert isinstance(analysis.estimator, QinHongSites)
    for text in _faults(analysis.sample, analysis.estimator):
        yield warning(text, default="use the default, Multisite(), which allows for this")


def _faults(sample: Sample, estimator: QinHongSites) -> Iterator[str]:
    """A sentence for each assumption of the chosen estimator that fails. The weights count as
    strong by the variance, among the treated, of P(M | T = 0, X) / P(M | T = 1, X)."""
    mediator, weighting, options = sample.mediator.name, estimator.weighting, estimator.options
    level, effect = _mediator_differs(sample, weighting)
    if options.propensity == "fixed":
        yield (
            "Fixed site intercepts add their own noise to the site effects, so the between-site "
            "variances are too large, and their tests find variation where there is none."
        )
    elif options.propensity == "random_intercept":
        if effect:
            yield (
                f"The treatment's effect on {mediator} differs by site, and random intercepts "
                "shrink that away: the indirect effect's variance is too small."
            )
    elif effect:
        yield (
            f"The treatment's effect on {mediator} differs by site, and pooled weights book that "
            "variation as direct: the variances are wrong, and the ACME's interval too narrow."
        )
    elif level:
        yield f"Sites differ in their level of {mediator}, which biases pooled weights."

    treated = sample.arm == 1
    typical = np.median(np.bincount(weighting.sites[treated]))
    ratio = np.exp(weighting.fitted.other - weighting.fitted.own)[0, treated]
    if options.variance != "corrected" and typical < _SMALL_ARM:
        yield (
            f"With {typical:g} treated people in a typical site, the {options.variance} variance "
            "estimator biases the indirect effect towards zero, and the between-site variances too."
        )
    elif typical < _MEDIUM_ARM and (
        weighted_variance(ratio, sample.weights[treated]) > _STRONG_WEIGHTS
    ):
        yield (
            f"With strong weights and {typical:g} treated people in a typical site, the indirect "
            "effect and the between-site variances are biased."
        )


def _mediator_differs(sample: Sample, weighting: SiteWeighting) -> tuple[bool, bool]:
    """Whether the mediator's level, and the treatment's effect on it, evidently differ by site.

    These are the F tests of a two-way analysis of covariance, with a residual variance for each
    arm. Let m be the mediator adjusted for the covariates, and m_jt its mean in arm t of site j,
    whose effective size is n_jt. With s_t^2 the pooled variance within the cells of arm t, and J
    sites,

        p_j = 1 / (s_0^2 / n_j0 + s_1^2 / n_j1),    F = sum_j p_j (d_j - d)^2 / (J - 1),

    where d is the mean of the d_j weighted by p (``precision``, ``(sites,)``). For the level, d_j =
    m_j1 + m_j0, and for the effect d_j = m_j1 - m_j0. F has J - 1 and rows - 2 J degrees of
    freedom.
    """
    cells = SiteArms(weighting.cells, sample.weights)
    m = Adjustment(sample, cells)(mediator_index(sample))
    is_evident = []
    variances = np.empty(len(cells.sizes))
    df_within = np.sum(cells.sizes - 1)
    for arm in (0, 1):
        squares = np.sum(cells.centred(m)[sample.arm == arm] ** 2)
        variances[arm::2] = squares / np.sum(cells.sizes[arm::2] - 1) + TINY
    precision = 1 / (variances * cells.inverse_size).reshape(-1, 2).sum(axis=1)
    for by_site in (cells.mean(m).reshape(-1, 2).sum(axis=1), cells.contrast(m)):
        f_statistic = weighted_variance(by_site, precision) * precision.sum() / (len(by_site) - 1)
        is_evident.append(
            bool(special.fdtrc(len(by_site) - 1, df_within, f_statistic) < FALSE_ALARMS_IN_GROUPS)
        )
    return is_evident[0], is_evident[1]
