"""JOBS II: does a job-search workshop lower depression by raising self-efficacy?

Prints the summary and saves the plots in figures/.
"""

from pathlib import Path

from pymediate import datasets, mediate

jobs = datasets.load_jobs()
covariates = "depress1 + econ_hard + sex + age + occp + marital + nonwhite + educ + income"
fit = mediate(
    f"job_seek ~ treat + {covariates}",
    f"depress2 ~ treat + job_seek + {covariates}",
    data=jobs,
    randomized=True,
    seed=1,
)
print(fit)

figures = Path("figures")
figures.mkdir(exist_ok=True)
fit.plot().figure.savefig(figures / "effects.png", dpi=200)
fit.plot_paths().figure.savefig(figures / "paths.png", dpi=200)
fit.sensitivity().plot().figure.savefig(figures / "sensitivity.png", dpi=200)
print(f"\nThe plots are in {figures.resolve()}")
