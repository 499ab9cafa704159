"""A two-compartment drug model, fitted to synthetic blood samples from a week of tablets.

usage: python examples/repeated_doses.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import crnflow as cf

TRUTH = {"k_a": 1.2, "CL": 4.0, "V_c": 30.0, "Q": 6.0, "V_p": 80.0}
REACTIONS = """
gut -> central, k_a
central ->, CL / V_c
central -> tissue, Q / V_c
tissue -> central, Q / V_p
"""


def main(picture="repeated_doses.png"):
    model = cf.Model.from_text(REACTIONS, k_a=2.0, CL=8.0, V_c=20.0, Q=3.0, V_p=50.0)
    model.graph.graph["units"] = {"time": "h", "plasma": "mg/L"}
    model.add_expression("plasma", "central / V_c")
    model.add_dose("gut", 250, at=np.arange(0, 168, 12))

    hours = np.r_[0, 0.25, 0.5, 1, 2, 4, 8, 12, 24, 48, 96, 156, 157, 158, 160, 168, 180, 204, 240]
    exact = cf.simulate(model, {}, hours, parameters=TRUTH)["plasma"][:, 0]
    samples = exact + np.random.default_rng(0).normal(0, 0.05, len(hours))
    result = cf.fit(model, {"time": hours, "plasma": samples}, free=list(TRUTH))
    print(result.summary())

    figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
    cf.plot.fit_curves(result, ax=ax)
    ax.set_title("Synthetic samples: 250 mg every 12 hours for a week")
    figure.savefig(picture, dpi=130)
    return result


if __name__ == "__main__":
    main(*sys.argv[1:2])
