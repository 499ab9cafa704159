"""Enzyme kinetics fitted to synthetic progress curves at three substrate concentrations.

The product alone cannot tell binding from unbinding, and the fit says so. The Michaelis constant it can tell.

usage: python examples/enzyme_kinetics.py [PICTURE]
"""

import sys
import warnings

import matplotlib.pyplot as plt
import numpy as np

import crnflow as cf

TRUTH = {"K_m": 2.5, "k_cat": 12.0, "k_on": 40.0}


def main(picture="enzyme_kinetics.png"):
    model = cf.Model()
    model.graph.graph["units"] = {"time": "s", "concentration": "µM"}
    model.add_species("E", initial=0.01)
    model.add_species("S", "C", "P")
    for name, guess in {"K_m": 1.0, "k_cat": 5.0, "k_on": 100.0}.items():
        model.add_parameter(name, guess)
    model.add_reaction("E + S <-> C", ("k_on", "K_m * k_on - k_cat"))
    model.add_reaction("C -> E + P", "k_cat")

    random, times, experiments = np.random.default_rng(0), np.arange(0, 181.0, 10), []
    for substrate in (1.0, 4.0, 10.0):
        product = cf.simulate(model, {"S": substrate}, times, parameters=TRUTH)["P"][:, 0]
        data = {"time": times, "P": product + random.normal(0, 0.05, len(times))}
        experiments.append(cf.Experiment(data, initial={"S": substrate}))

    with warnings.catch_warnings(action="ignore", category=cf.FitWarning):
        everything = cf.fit(model, experiments, free={"K_m": None, "k_cat": None, "k_on": (20, 1e4)})
    print(everything.summary(), end="\n\n")
    result = cf.fit(model, experiments, free=["K_m", "k_cat"])
    print(result.summary())

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for number in range(len(experiments)):
        cf.plot.fit_curves(result, number, ax=left)
    left.set_title("Synthetic measurements")
    cf.plot.profile_curve(result, "K_m", ax=right)
    figure.savefig(picture, dpi=130)
    return everything, result


if __name__ == "__main__":
    main(*sys.argv[1:2])
