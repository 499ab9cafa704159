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
