"""A small neural network as a rate law, which learns a road's fundamental diagram from synthetic densities.

Its hidden units lie on an axis, and the generated adjoint is its back-propagation through time.

usage: python examples/learned_rate_law.py [PICTURE]
"""

import sys

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np

import crnflow as cf
from crnflow.calibration import Objective, Observation, Unknown, minimize

CELLS, UNITS, DT, NOISE = 120, 8, 0.25, 0.003
TIMES = np.arange(0, 61, 2.0)


def ring():
    """Densities are shares of the jam density, and speeds are in cells per unit of time."""
    model = cf.Model(nx.cycle_graph(CELLS, create_using=nx.DiGraph))
    model.add_species("O")
    model.add_free_space("F", 1, ["O"])
    return model


def with_speed(model, speed):
    """A car moves at a speed that depends on the density ahead, and that is zero in a jam."""
    model.add_expression("speed", f"F * ({speed})")
    model.add_expression("flow", "O * speed")
    model.add_reaction("O[i] + F[j] -> F[i] + O[j]", law="O[i] * speed[j]", max_step=DT)
    return model


def main(picture="learned_rate_law.png"):
    random, place = np.random.default_rng(0), np.arange(CELLS) / CELLS
    start = {"O": 0.5 + 0.47 * np.sin(2 * np.pi * place) * np.cos(4 * np.pi * place)}
    truth = with_speed(ring(), "0.35 + 0.65 / (1 + (O / 0.3)^4)")
    densities = cf.simulate(truth, start, TIMES, "euler", DT)["O"]
    seen = Observation("O", densities + random.normal(0, NOISE, densities.shape), noise=NOISE)

    model = ring()
    model.add_axis("unit", UNITS)
    weights = {
        "weight": np.full(UNITS, 4.0),
        "bias": -4 * np.linspace(0, 1, UNITS),
        "output": random.normal(0, 0.01, UNITS),
    }
    for name, values in weights.items():
        model.add_parameter(name, values, over="unit")
    model.add_parameter("level", -0.7)
    with_speed(model, "exp(level + sum(output{h} * tanh(weight{h} * O + bias{h}), h))")

    unknowns = [Unknown(name, values) for name, values in model.parameters.items()]
    objective = Objective(model, start, TIMES, [seen], unknowns, dt=DT)
    found = minimize(objective, iterations=300)

    every = {"O": np.linspace(0, 1, CELLS)}
    true, first, learned = (
        cf.simulate(each, every, [0], parameters=values)["flow"][0]
        for each, values in ((truth, None), (model, None), (model, objective.inputs(found.variables)))
    )
    error = np.abs(learned - true).max() / true.max()
    print(f"The learned diagram is within {error:.1%} of the capacity, at every density.")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    cf.plot.space_time(objective.run(found.variables), "O", ax=left)
    right.plot(every["O"], true, "k", label="unknown to the fit")
    right.plot(every["O"], first, ":", label="before training")
    right.plot(every["O"], learned, "--", label="learned")
    right.set(xlabel="density", ylabel="flow")
    right.legend()
    figure.savefig(picture, dpi=130)
    return error


if __name__ == "__main__":
    main(*sys.argv[1:2])
