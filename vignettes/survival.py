"""Tumour size, lymph nodes and death in the Rotterdam cohort (Royston and Altman 2013)."""

from pathlib import Path

from pymediate import compare, datasets, mediate

cohort = datasets.load_rotterdam()
cohort["years"] = cohort["days"] / 365.25
covariates = "age + meno + grade"
formulas = f"nodal ~ large + {covariates}", f"Surv(years, died) ~ large*nodal + {covariates}"
labels = {"large": "Large tumour", "nodal": "nodes", "years": "Years"}
common = {"data": cohort, "seed": 1, "labels": labels}
figures = Path("figures")
figures.mkdir(exist_ok=True)

# How much of a large tumour's risk of death within five years comes from its spread to the nodes?
fit = mediate(*formulas, horizon=5, **common)
print(fit.summary())
print(fit.summary(scale="hazard_ratio", effects=["acme_treated", "ade_control", "total"]))

# The summary warns that positive nodes matter more in the first years than later, which one hazard
# ratio cannot show. Weighting assumes nothing of that, and finds a larger indirect effect.
print(compare(*formulas, horizon=5, **common).summary())

# The warning's other remedy is a baseline hazard for each state of the nodes.
stratified = formulas[0], f"Surv(years, died) ~ large + strata(nodal) + large:nodal + {covariates}"
ten_years = mediate(*stratified, horizon=10, measure="rmst", **common)
print(ten_years.summary())  # in years of life, out of the first ten
ten_years.plot_survival().figure.savefig(figures / "rotterdam_curves.png", dpi=200)

# The effects on the risk, year by year.
over_time = mediate(*formulas, horizon=range(1, 11), method="rmpw", **common)
over_time.plot()[0].figure.savefig(figures / "rotterdam_over_time.png", dpi=200)

# How strong would a confounder of the nodes and death have to be?
print(fit.e_values())
