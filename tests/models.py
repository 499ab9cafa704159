"""Models that several test files use."""

import networkx as nx
import numpy as np

import crnflow as cf

BACKENDS = ["numpy", "numba"]


def chain(cells=20, k=0.4):
    model = cf.Model(nx.path_graph(cells, create_using=nx.DiGraph))
    model.add_species("O")
    model.add_free_space("F", capacity=1.0, occupied_by=["O"])
    model.add_parameter("k", k, on="edges")
    model.add_reaction("O[i] + F[j] -> F[i] + O[j]", "k", name="move")
    return model


def epidemic(side=8):
    model = cf.Model(nx.grid_2d_graph(side, side))
    model.add_species("S", "I", "R")
    for name, value in {"beta": 0.9, "gamma": 0.2, "lambda": 0.1}.items():
        model.add_parameter(name, value)
    model.add_reaction("S + I -> 2 I", "beta")
    model.add_reaction("I -> R", "gamma")
    model.add_reaction("I[i] -> I[j]", "lambda")
    return model


def decay(k=0.5):
    model = cf.Model()
    model.add_species("A")
    model.add_parameter("k", k)
    model.add_reaction("A -> 0", "k", name="loss")
    return model


def central_difference(function, x, direction, step=1e-6):
    x, direction = np.asarray(x, dtype=float), np.asarray(direction)
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def declared(species, reactions, graph=None, **parameters):
    """``reactions`` maps each equation to its mass-action constant."""
    model = cf.Model(graph)
    model.add_species(*species.split())
    for name, value in parameters.items():
        model.add_parameter(name, value)
    for equation, constant in reactions.items():
        model.add_reaction(equation, constant)
    return model


def robertson(graph=None):
    reactions = {"A -> B": "k1", "2 B -> B + C": "k2", "B + C -> A + C": "k3"}
    return declared("A B C", reactions, graph, k1=0.04, k2=3e7, k3=1e4)


def brusselator(b=3.0, graph=None):
    return declared("X Y", {"0 -> X": 1.0, "2 X + Y -> 3 X": 1.0, "X -> Y": "b", "X -> 0": 1.0}, graph, b=b)


def ring(cells, k=1.0):
    model = cf.Model(nx.cycle_graph(cells, create_using=nx.DiGraph))
    model.add_species("O")
    model.add_free_space("F", capacity=1.0, occupied_by=["O"])
    model.add_reaction("O[i] + F[j] -> F[i] + O[j]", k, name="move")
    return model


def fitted_to_daily_counts(likelihood, seed):
    """SEIR on synthetic cases, made with SciPy's solver: whether each 95% interval holds the truth."""
    import scipy.integrate

    truth, people = {"beta": 0.6, "gamma": 0.2, "I": 20.0}, 1e5

    def rates(_, y):
        infections, onsets = truth["beta"] * y[0] * y[2] / people, 0.25 * y[1]
        return -infections, infections - onsets, onsets - truth["gamma"] * y[2]

    s, e, _ = scipy.integrate.solve_ivp(
        rates, (0, 90), [people, 0, truth["I"]], t_eval=range(91), rtol=1e-10, atol=1e-8
    ).y
    means, random = -np.diff(s + e), np.random.default_rng(seed)
    cases = (
        random.poisson(means) if likelihood == "poisson" else random.negative_binomial(10, 10 / (10 + means))
    )
    model = cf.Model.from_text(
        f"S + I -> E + I, beta / {people} \n onset: E -> I, 0.25 \n I -> R, gamma",
        beta=1.0,
        gamma=0.3,
        S=people,
        I=5,
    )
    data = {"time": range(1, 91), "cases": cases}
    result = cf.fit(model, data, free=list(truth), likelihood=likelihood, counts={"cases": "onset"})
    table = result.confidence_intervals()
    true = table.index.map(truth | {"noise of cases": 10**-0.5})
    return ((table.low <= true) & (true <= table.high)).astype(int)
