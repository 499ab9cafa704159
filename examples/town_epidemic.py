"""An epidemic on a synthetic network of towns, on average and person by person.

usage: python examples/town_epidemic.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import crnflow as cf


def main(picture="town_epidemic.png"):
    towns = nx.random_geometric_graph(24, 0.33, seed=4)
    people = np.random.default_rng(0).integers(500, 5000, len(towns))
    # With a town's population as its volume, a concentration is a share of the town.
    nx.set_node_attributes(towns, dict(enumerate(people.tolist())), "volume")
    towns.graph["units"] = {"time": "days", "I": "share of the town", "total amount": "people"}

    model = cf.Model(towns)
    model.add_species("S", "I", "R")
    model.add_reaction("S + I -> 2 I", 0.35)
    model.add_reaction("I -> R", 0.14)
    model.add_reaction("I[i] + S[j] -> I[i] + I[j]", 4.0)  # visits: a reaction across an edge

    first = np.eye(len(towns))[0] * 5 / people
    start, days = {"S": 1 - first, "I": first}, np.arange(161.0)
    mean = cf.simulate(model, start, days)
    chance = cf.simulate(model, start, days, method="ssa", runs=60, seed=1)
    ill = chance.amount("R")[:, -1].sum(axis=1)
    print(
        f"Of {people.sum():,} people, {mean.amount('R')[-1].sum():,.0f} have recovered by the rate equations,"
    )
    print(
        f"and {np.median(ill):,.0f} in the median stochastic run. {np.mean(ill < 100):.0%} of the runs die out."
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.5), layout="constrained")
    cf.plot.compartment_graph(mean, "I", time=45, ax=left)
    cf.plot.time_course(chance, ax=right)
    right.plot(days, mean.amount("I").sum(axis=1), "k:")
    right.set_title("Stochastic runs; dotted, the rate equations")
    figure.savefig(picture, dpi=130)
    return mean, chance


if __name__ == "__main__":
    main(*sys.argv[1:2])
