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
