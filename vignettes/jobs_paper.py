"""The JOBS II analyses of Imai, Keele and Tingley: Tables 1 to 5, Figures 1 and 2.

The public file is not the paper's sample (its effect on the mediator is 0.077, the paper's
0.100), so the figures come out near the paper's, not equal.
"""

from pathlib import Path

import pandas as pd

from pymediate import datasets, mediate

jobs = datasets.load_jobs()
covariates = "depress1 + econ_hard + sex + age + occp + marital + nonwhite + educ + income"
figures = Path("figures")
figures.mkdir(exist_ok=True)


def analyse(mediator, outcome, method="simulation", **arguments):
    formulas = f"{mediator} ~ treat + {covariates}", f"{outcome} + {covariates}"
    return mediate(*formulas, data=jobs, method=method, seed=1, **arguments)


def show(title, **fits):
    rows = ["acme_treated", "acme_control", "ade_treated", "ade_control", "total"]
    columns = ["estimate", "conf_low", "conf_high"]
    table = pd.concat({name: fit.effects.loc[rows, columns] for name, fit in fits.items()}, axis=1)
    print(f"\n{title}\n{table.round(3).to_string()}")


show(
    "Table 1: Baron-Kenny and instrumental variables",
    additive=analyse("job_seek", "depress2 ~ treat + job_seek", inference="delta"),
    interaction=analyse("job_seek", "depress2 ~ treat*job_seek", inference="delta"),
    iv=analyse("job_seek", "depress2 ~ job_seek", method="iv"),
)

# Figure 1: effects on the quantiles of depression. Use more draws for a paper.
quantiles = analyse(
    "job_seek", "depress2 ~ treat + job_seek", quantile=[0.1, 0.3, 0.5, 0.7, 0.9], draws=200
)
quantiles.plot()[0].figure.savefig(figures / "figure1.png", dpi=200)

additive = analyse("job_seek", "depress2 ~ treat + s(job_seek)")
by_arm = analyse("job_seek", "depress2 ~ treat + s(job_seek, by=treat)")
show("Table 2: a smooth effect of the mediator", additive=additive, interaction=by_arm)
additive.plot_smooth().figure.savefig(figures / "figure2_additive.png", dpi=200)
by_arm.plot_smooth()[0].figure.savefig(figures / "figure2_by_arm.png", dpi=200)

show(
    "Table 3: a binary mediator",
    additive=analyse("job_dich", "depress2 ~ treat + job_dich", mediator_family="probit"),
    interaction=analyse("job_dich", "depress2 ~ treat*job_dich", mediator_family="probit"),
)
ordered = {"mediator_family": "ordered_probit"}
show(
    "Table 4: an ordinal mediator",
    additive=analyse("job_disc", "depress2 ~ treat + C(job_disc)", **ordered),
    interaction=analyse("job_disc", "depress2 ~ treat*C(job_disc)", **ordered),
)
probit = {"outcome_family": "probit", "inference": "bootstrap"}
show(
    "Table 5: a binary outcome",
    additive=analyse("job_seek", "work ~ treat + job_seek", **probit),
    interaction=analyse("job_seek", "work ~ treat*job_seek", **probit),
)
