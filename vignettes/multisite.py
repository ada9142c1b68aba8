"""A trial with sites like Head Start's: 328 of them, with 1 to 46 children each."""

from pathlib import Path

from pymediate import Multisite, datasets, mediate

study = datasets.simulate_multisite("head_start", variances="small", seed=1)
formulas = "M ~ T + X1 + X2 + X3", "Y ~ T*M"
print("The truth:", study.truth, sep="\n")

# Some sites lack an arm, or have one person in it. A warning counts them; .sites names them.
fit = mediate(*formulas, data=study.data, site="site", randomized=True, seed=1)
print(fit)
print(fit.sites["reason"].replace("", "contributes").value_counts())

# How much do the effects vary between sites? Small sites are noisy, so read the shrunken values.
print(fit.between_site.round(3).to_string())
figures = Path("figures")
figures.mkdir(exist_ok=True)
fit.plot_sites()[0].figure.savefig(figures / "sites.png", dpi=200)
print(fit.balance().round(2))

# Qin and Hong's own estimator overstates the direct effect's variance in sites this small.
paper = mediate(
    *formulas,
    data=study.data,
    site="site",
    randomized=True,
    method=Multisite(variance="robust"),
    inference="naive",
    seed=1,
)
print(paper.between_site["estimate"].round(2))
