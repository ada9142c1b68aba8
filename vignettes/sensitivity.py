"""From data to the finished sensitivity figures (Imai, Keele and Tingley, Figures 3 to 5)."""

from pathlib import Path

from pymediate import datasets, mediate

jobs = datasets.load_jobs()
covariates = "depress1 + econ_hard + sex + age + occp + marital + nonwhite + educ + income"
figures = Path("figures")
figures.mkdir(exist_ok=True)


def save(axes, name):
    """PDF and SVG are vector graphics; every figure is one journal column wide."""
    for suffix in ("pdf", "svg", "png"):
        axes.figure.savefig(figures / f"{name}.{suffix}", dpi=200)


# Randomizing the workshop does not randomize self-efficacy. Something unmeasured, such as
# ability, may drive both it and depression, and would correlate the two models' errors.
fit = mediate(
    f"job_seek ~ treat + {covariates}",
    f"depress2 ~ treat*job_seek + {covariates}",
    data=jobs,
    randomized=True,
    seed=1,
)
# Baseline depression, a strong measured confounder, shows what "strong" means here.
sensitivity = fit.sensitivity(benchmarks=["depress1"])
print(sensitivity)

# With the interaction the arms differ, and each gets a panel.
save(sensitivity.plot(kind="rho")[0], "rho_by_arm")
save(sensitivity.plot(kind="rho", by_arm=False), "rho_average")

# The same in shares of variance. Beyond the heavy line the effect changes sign.
save(sensitivity.plot(kind="r2"), "r2_residual")
save(sensitivity.plot(kind="r2", r2="total", sign=1), "r2_total_same_sign")

# A binary mediator works alike; here on a narrower range of rho.
binary = mediate(
    f"job_dich ~ treat + {covariates}",
    f"depress2 ~ treat + job_dich + {covariates}",
    data=jobs,
    mediator_family="probit",
    randomized=True,
    seed=1,
).sensitivity(rho=[-0.6, -0.3, 0, 0.3, 0.6], benchmarks=["depress1"])
print(binary.rho_zero, binary.covers_zero, sep="\n")
save(binary.plot(), "rho_binary")

save(fit.plot_paths(), "paths")
(figures / "sensitivity.tex").write_text(sensitivity.to_latex())
