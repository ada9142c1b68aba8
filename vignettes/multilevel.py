"""Pupils in schools: the hypothetical student data of Tingley et al. (2014)."""

from pathlib import Path

from pymediate import datasets, mediate

student = datasets.load_student()
covariates = "gender + income + pared"
labels = {
    "catholic": "Catholic school",
    "work": "Part-time job",
    "late": "Lateness",
    "smorale": "School morale",
    "score": "Maths score",
    "SCH_ID": "school",
}
common = {"data": student, "seed": 1, "labels": labels}
figures = Path("figures")
figures.mkdir(exist_ok=True)

# Do Catholic schools raise scores by making pupils punctual? The treatment belongs to the school,
# and the mediator to the pupil. Each model has an intercept for each school.
mediator = f"late ~ catholic + {covariates} + (1 | SCH_ID)"
fit = mediate(mediator, f"score ~ catholic*late + {covariates} + (1 | SCH_ID)", **common)
print(fit.summary())
fit.plot().figure.savefig(figures / "student_effects.png", dpi=200)

# The summary warns: schools with many late pupils score worse than their pupils' own lateness
# explains. With the school's mean as a second mediator, the first compares only schoolmates.
student["school_late"] = student.groupby("SCH_ID")["late"].transform("mean")
apart = mediate(
    [mediator, f"school_late ~ catholic + {covariates}"],
    f"score ~ catholic + late + school_late + {covariates} + (1 | SCH_ID)",
    **common,
)
print(apart.through.effects.xs("acme", level="effect"))

# Morale is the school's own, so it is modelled on the 568 schools and not on their 9,679 pupils.
outcome = f"late ~ catholic + smorale + {covariates} + (1 | SCH_ID)"
print(mediate(f"smorale ~ catholic + {covariates}", outcome, **common).summary())

# A job varies within schools. Absorbing them removes every confounder that a school's pupils share.
formulas = f"late ~ work + {covariates} | SCH_ID", f"score ~ work + late + {covariates} | SCH_ID"
within = mediate(*formulas, **common)
print(within.summary())

# What is left to fear is a confounder that differs between schoolmates.
sensitivity = within.sensitivity(benchmarks=["pared"])
print(sensitivity.summary())
sensitivity.plot().figure.savefig(figures / "student_sensitivity.png", dpi=200)
