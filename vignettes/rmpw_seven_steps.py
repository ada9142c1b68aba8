"""The seven steps of Hong, Deutsch and Hill, on JOBS II with high or low self-efficacy."""

from pathlib import Path

from pymediate import RMPW, datasets, mediate

figures = Path("figures")
figures.mkdir(exist_ok=True)

# Step 1. Choose pretreatment covariates that predict the mediator or the outcome.
jobs = datasets.load_jobs()
formulas = (
    "job_dich ~ treat + depress1 + econ_hard + sex + age + educ",
    "depress2 ~ treat*job_dich + depress1",  # depress1 here only adds precision
)

# Step 2. Model the mediator's propensity within each arm.
fit = mediate(*formulas, data=jobs, method="rmpw", randomized=True)
for arm, model in fit.mediator_model.items():
    print(f"treat = {arm}", model.params.round(2), sep="\n")

# Step 3. Find the common support, and keep the rows inside it.
print(fit.support().round(2))
fit.plot_support()[0].figure.savefig(figures / "support.png", dpi=200)
fit = mediate(*formulas, data=jobs, method=RMPW(common_support=True), randomized=True)

# Step 4. Check that weighting balances the treatment-by-mediator groups.
print(fit.balance().round(2))
fit.plot_balance().figure.savefig(figures / "balance.png", dpi=200)

# Step 5. Estimate the mediator's effect on the outcome in each arm.
print(fit.mediator_effects().round(3))

# Step 6. Compute the weights. Each weighted arm should have the other's mediator distribution.
print(fit.weights.describe().round(2), fit.mediator_distribution().round(3), sep="\n")
fit.plot_weights().figure.savefig(figures / "weights.png", dpi=200)
fit.plot_weights(kind="mediator")[0].figure.savefig(figures / "mediator.png", dpi=200)

# Step 7. Estimate the effects.
print(fit)

# Nonparametric weights lean less on the propensity models' form.
print(mediate(*formulas, data=jobs, method=RMPW(strata=3), randomized=True, seed=1))

# What would it change to add a covariate, or to have missed one as strong as those we hold?
checked = {"omitted": ["income", "nonwhite"], "benchmarks": ["depress1"]}
print(fit.weight_sensitivity(**checked).round(3))
fit.plot_weight_sensitivity(**checked).figure.savefig(figures / "weight_bias.png", dpi=200)

# Moderated mediation.
by_sex = mediate(*formulas, data=jobs, by="sex", randomized=True)
print(by_sex.differences().round(3))
