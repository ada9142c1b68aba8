"""Model-based, weighting and multiply robust estimates on JOBS II, side by side."""

from pathlib import Path

from pymediate import compare, datasets

covariates = "depress1 + econ_hard + sex + age + occp + marital + nonwhite + educ + income"
results = compare(
    f"job_dich ~ treat + {covariates}",
    f"depress2 ~ treat*job_dich + {covariates}",
    data=datasets.load_jobs(),
    randomized=True,
    seed=1,
)

# The methods lean on different models, so a gap between them points to a wrong one.
print(results)
print(results.differences().xs("acme", level="effect").round(4))

# Each member is a whole result.
print(results["rmpw"].balance().nlargest(3, "after").round(2))

figures = Path("figures")
figures.mkdir(exist_ok=True)
results.plot().figure.savefig(figures / "methods.png", dpi=200)
(figures / "methods.tex").write_text(results.to_latex())
