"""Turing patterns: the Brusselator on a grid of 256 by 256 compartments.

Its steady state is stable in one well-mixed compartment. When V diffuses faster than U, it breaks into stripes.

usage: python examples/turing_patterns.py [PICTURE]
"""

import sys

import networkx as nx
import numpy as np

import crnflow as cf


def brusselator(graph=None):
    model = cf.Model(graph)
    model.add_species("U", "V")
    model.add_reaction("0 -> U", 4.5)
    model.add_reaction("U -> 0", 1.0)
    model.add_reaction("U -> V", 7.5)
    model.add_reaction("2 U + V -> 3 U", 1.0)
    return model


def main(picture="turing_patterns.png", side=256):
    rest = cf.steady_state(brusselator())
    print(rest)

    model = brusselator(nx.grid_2d_graph(side, side, periodic=True))
    model.add_reaction("U[i] -> U[j]", 8.0)
    model.add_reaction("V[i] -> V[j]", 64.0)
    noise = np.random.default_rng(0).normal(0, 0.1, side * side)
    run = cf.simulate(
        model, {"U": rest["U"] + noise, "V": rest["V"].item()}, [0, 30], method="euler", dt=0.0025
    )
    print(f"On the grid, U ends between {run['U'][-1].min():.2f} and {run['U'][-1].max():.2f}")
    cf.plot.compartment_graph(run, "U").figure.savefig(picture, dpi=130)
    return run


if __name__ == "__main__":
    main(*sys.argv[1:2])
