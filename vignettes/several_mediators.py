"""Two mediators in the framing experiment (Brader, Valentino and Suhay 2008)."""

from pathlib import Path

from pymediate import Simulation, compare, datasets, mediate

framing = datasets.load_framing()
covariates = "age + educ + gender + income"
labels = {
    "treat": "Negative Latino story",
    "p_harm": "Perceived harm",
    "emo": "Anxiety",
    "immigr": "Opposition to immigration",
}
common = {"data": framing, "seed": 1, "labels": labels, "randomized": True}
figures = Path("figures")
figures.mkdir(exist_ok=True)

# A news story may turn readers against immigration by making them anxious, or by making them think
# it harmful. In parallel, neither mediator causes the other, though they may be correlated.
outcome = f"immigr ~ treat*emo + p_harm + {covariates}"
parallel = mediate(f"emo + p_harm ~ treat + {covariates}", outcome, **common)
print(parallel.summary())

# Does one carry more than the other? The two share their draws.
print(parallel.through.differences().xs("acme", level="effect"))

# In series, perceived harm also raises anxiety. The joint effect stays. Anxiety's part shrinks,
# since what harm passes on to it now counts as harm's. The data cannot say which order is right.
mediators = [f"p_harm ~ treat + {covariates}", f"emo ~ treat + p_harm + {covariates}"]
serial = mediate(mediators, outcome, **common)
print(serial.indirect_paths())
serial.plot().figure.savefig(figures / "framing_parts.png", dpi=200)
serial.plot_paths().figure.savefig(figures / "framing_graph.png", dpi=200)

# The story was randomized, but neither mediator was. How strong must a confounder be, for each?
sensitivity = serial.through.sensitivity(benchmarks=["income"])
print(sensitivity.summary())
sensitivity.plot()[0].figure.savefig(figures / "framing_sensitivity.png", dpi=200)

# Weighting needs no model of the outcome. With 68 treated readers it cannot afford many covariates.
few = ["p_harm ~ treat + income", "emo ~ treat + p_harm + income"]
methods = compare(few, "immigr ~ treat*emo + p_harm + income", **common)
print(methods.through["emo"].differences().xs("acme", level="effect"))

# If only anxiety is of interest, perceived harm is a confounder that the story affects.
options = Simulation(post_treatment=mediators[:1])
print(mediate(mediators[1], outcome, method=options, **common).summary())
