"""An epidemic along a synthetic line of towns, each of which locks down and reopens by its own cases.

usage: python examples/town_lockdowns.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import crnflow as cf

REACTIONS = """
S + I -> 2 I, contact
I -> R, 0.14
I[i] + S[j] -> I[i] + I[j], 0.001
"""


def main(picture="town_lockdowns.png"):
    free = cf.Model.from_text(REACTIONS, nx.path_graph(4), contact=0.35)
    guarded = free.copy()
    guarded.add_event("I > 0.03", {"contact": 0.08}, delay=2, name="lockdown")
    guarded.add_event("I < 0.005", {"contact": 0.35}, name="reopening")

    first, days = np.array([1e-3, 0, 0, 0]), np.arange(0, 240.1, 0.5)
    without, run = (cf.simulate(model, {"S": 1 - first, "I": first}, days) for model in (free, guarded))
    print(run.events.round(1).to_string(index=False))
    print(
        f"At the peak {run['I'].max():.1%} of a town is ill, and {without['I'].max():.1%} without lockdowns."
    )

    figure, axes = plt.subplots(len(first), figsize=(9, 6), sharex=True, sharey=True, layout="constrained")
    for town, ax in enumerate(axes):
        ax.plot(days, 100 * run["I"][:, town])
        ax.fill_between(days, 0, 6, where=run["contact"][:, town] < 0.35, color="0.9")
        ax.set_ylabel(f"town {town}, % ill")
    axes[0].set_title("A synthetic epidemic; lockdowns in grey")
    axes[-1].set_xlabel("days")
    figure.savefig(picture, dpi=130)
    return without, run


if __name__ == "__main__":
    main(*sys.argv[1:2])
