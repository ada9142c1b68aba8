"""
Sensitivity to a hidden confounder
==================================

Randomizing the JOBS II workshop did not randomize self-efficacy. Something unmeasured, such as
ability, may drive both it and depression. **How strong would that have to be to change the
conclusion?** The analysis is that of Imai, Keele and Tingley (2010), on the public data.
"""

# %%
# The call
# --------
# Such a confounder would correlate the errors of the two models. ``sensitivity()`` finds the
# effects at each value of that correlation, rho. Name a strong measured confounder as a benchmark:
# here, depression before the workshop. Occupation is a second one.

from pathlib import Path

from pymediate import datasets, mediate

covariates = "depress1 + econ_hard + sex + age + occp + marital + nonwhite + educ + income"
labels = {"job_seek": "Self-efficacy", "depress2": "Depression", "depress1": "earlier depression"}
common = {"data": datasets.load_jobs(), "randomized": True, "seed": 1, "labels": labels}
fit = mediate(
    f"job_seek ~ treat + {covariates}", f"depress2 ~ treat*job_seek + {covariates}", **common
)
sensitivity = fit.sensitivity(benchmarks=["depress1", "occp"])
print(sensitivity)

# %%
# How to read it
# --------------
# The average ACME is -0.015 if nothing was missed, and zero at rho = -0.23. Leaving out earlier
# depression would have made rho -0.07, so the confounder would need three times that strength.
#
# A benchmark's rho is the one at which the curve without it recovers the fit with it. Occupation
# explains some of both variables, but the occupations with high self-efficacy are not those with
# much or little depression. It confounds almost nothing, and its rho is near zero.
#
# The last column is a different question. It gives the values of rho at which the *interval* holds
# zero: here all of them, since the workshop's effect on self-efficacy is itself uncertain.
#
# With the interaction the arms differ, and each gets a panel. Every figure is one journal column
# wide; save it as PDF or SVG for vector graphics.

figures = Path("figures")
figures.mkdir(exist_ok=True)
sensitivity.plot(kind="rho")[0].figure.savefig(figures / "rho_by_arm.pdf")

# %%
# In shares of variance
# ---------------------
# Many readers find it easier to ask how much of each variable a confounder would have to explain.
# Each contour is a value of the ACME, and beyond the heavy one it has changed sign. The first plot
# has shares of what the models leave unexplained. The second has shares of the total variances, for
# a confounder that moves both variables the same way, which only makes the effect larger.

sensitivity.plot(kind="r2").figure.savefig(figures / "r2_residual.png", dpi=200)
sensitivity.plot(kind="r2", r2="total", sign=1).figure.savefig(figures / "r2_total.pdf")

# %%
# A binary mediator
# -----------------
# The call is the same. Now rho is the correlation with the mediator's latent error.

binary = mediate(
    f"job_dich ~ treat + {covariates}",
    f"depress2 ~ treat + job_dich + {covariates}",
    mediator_family="probit",
    **common,
).sensitivity(benchmarks=["depress1"])
print(binary.covers_zero.set_index("effect").loc[["acme", "ade"]].round(2))
binary.plot().figure.savefig(figures / "rho_binary.pdf")

# %%
# This ACME's interval leaves out zero until rho falls to -0.16.
#
# What to write
# -------------
# No value of rho is safe in itself, so give the benchmark beside it.
#
#    The average indirect effect would be zero if the errors of the mediator and outcome models were
#    correlated at -0.23. That takes a confounder which explains 22.6% of the remaining variance of
#    both. For comparison, depression at baseline explains 3.7% of the mediator's and 12.6% of the
#    outcome's, and leaving it out would correlate the errors at -0.07.

(figures / "sensitivity.tex").write_text(sensitivity.to_latex(), encoding="utf-8")
