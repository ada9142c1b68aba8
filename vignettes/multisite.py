"""
A multisite trial
=================

A programme was randomized within each of many sites. **How much of its effect is mediated on
average, and does that differ between sites?** The data are simulated, so the truth is known: here
the treatment moves the mediator more in some sites than in others.
"""

# %%
# The call
# --------
# Name the column of sites. Each site gets its own direct and indirect effect, and the bootstrap
# resamples whole sites. The default estimator is pymediate's own: it keeps the site effects and the
# weights of Qin and Hong (2014), and calibrates those weights within each site.

from pathlib import Path

from pymediate import Multisite, datasets, mediate

study = datasets.simulate_multisite((60, 100), differ="mediator", seed=1)
formulas = "M ~ T + X1 + X2 + X3", "Y ~ T*M + X1 + X2 + X3"
common = {"data": study.data, "site": "site", "randomized": True, "seed": 1}
fit = mediate(*formulas, **common)
print(fit)
print(study.truth.round(2).to_string())

# %%
# How to read it
# --------------
# The first table has the averages over sites. The second has the variances of the sites' *true*
# effects: their observed spread, less what sampling error explains. Take a square root to read one.
# A variance of 0.19 is an SD of over two fifths of a point, around an average indirect effect of
# 0.58. Use the column ``p``; the chi-square test is there for comparison with Qin and Hong (2014).
# The truth stands at the foot, and every interval holds it.
#
# A single site's estimate is noisy, so the plot shows shrunken values beside them.

figures = Path("figures")
figures.mkdir(exist_ok=True)
fit.plot_sites(kind="indirect").figure.savefig(figures / "sites.png", dpi=200)
print(fit.sites.head().round(2).to_string())

# %%
# A site that lacks an arm, or has one person in it, cannot contribute. The summary counts such
# sites, with a warning if they hold over 5% of the rows, and ``reason`` says why.
#
# Qin and Hong's estimator
# ------------------------
# Qin and Hong's weights come from one model of the mediator for all sites. That misses the
# variation in the indirect effect, and warns.

paper = mediate(*formulas, method=Multisite(propensity="pooled", variance="robust"), **common)
print(paper.between_site[["estimate", "conf_low", "conf_high"]].round(2))

# %%
# What to write
# -------------
#    We used pymediate's calibrated extension of the weighting estimator of Qin and Hong (2014).
#    Over 60 sites, the average indirect effect was 0.58 (95% interval 0.45 to 0.71), and the direct
#    effect 0.39 (0.25 to 0.53). Both varied between sites, with variances of 0.19 (0.12 to 0.31)
#    and 0.23 (0.14 to 0.45).
