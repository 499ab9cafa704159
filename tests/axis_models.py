"""Synthetic models over axes, and the same written out by hand."""

import itertools

import networkx as nx
import numpy as np

import crnflow as cf


def epidemic_values(ages, towns):
    random = np.random.default_rng(ages)
    values = {"contact": random.uniform(0.2, 1, (ages, ages)), "gamma": random.uniform(0.1, 0.3, ages)}
    start = {
        "S": random.uniform(0.5, 1, (towns, ages)) / ages,
        "I": random.uniform(0, 0.01, (towns, ages)) / ages,
    }
    graph = nx.connected_watts_strogatz_graph(towns, min(4, towns - 1), 0.2, seed=1)
    nx.set_node_attributes(graph, dict(enumerate(random.uniform(0.5, 2, towns))), "volume")
    return graph, values, start


def epidemic(ages, towns):
    graph, values, start = epidemic_values(ages, towns)
    model = cf.Model(graph)
    model.add_axis("age", ages)
    model.add_species("S", "I", "R", over="age")
    model.add_parameter("contact", values["contact"], over=("age", "age"))
    model.add_parameter("gamma", values["gamma"], over="age")
    model.add_parameter("travel", 0.02)
    model.add_reaction("S{a} + I{b} -> I{a} + I{b}", "contact{a, b}", name="infect")
    model.add_reaction("I{a} -> R{a}", "gamma{a}", name="recover")
    model.add_reaction("I{a}[i] -> I{a}[j]", "travel", name="commute")
    model.add_reaction("S{a} -> S{a + 1}", 0.01, name="grow")
    model.add_expression("infected", "sum(I{a}, a)")
    return model, start


def epidemic_by_hand(ages, towns):
    graph, values, start = epidemic_values(ages, towns)
    model, every = cf.Model(graph), range(ages)
    model.add_species(*(f"{name}{a}" for name in "SIR" for a in every))
    model.add_parameter("travel", 0.02)
    for a, b in itertools.product(every, every):
        model.add_parameter(f"contact{a}_{b}", values["contact"][a, b])
        model.add_reaction(f"S{a} + I{b} -> I{a} + I{b}", f"contact{a}_{b}")
    for a in every:
        model.add_reaction(f"I{a} -> R{a}", values["gamma"][a])
        model.add_reaction(f"I{a}[i] -> I{a}[j]", "travel")
        if a + 1 < ages:
            model.add_reaction(f"S{a} -> S{a + 1}", 0.01)
    return model, {f"{name}{a}": each[:, a] for name, each in start.items() for a in every}


def stacked(source, name, ages):
    return np.stack([source[f"{name}{a}"] for a in range(ages)], axis=-1)


def clusters(sizes, pairs=False):
    """Becker and Döring's growth by single units, or Smoluchowski's by pairs."""
    model = cf.Model()
    model.add_axis("size", range(1, sizes + 1))
    model.add_species("C", over="size", initial={1: 1.0})
    model.add_parameter("n", np.arange(1, sizes + 1), over="size")
    if pairs:
        model.add_reaction("C{a} + C{b} -> C{a + b}", 0.5)
    else:
        model.add_reaction(
            "C{1} + C{a} <-> C{a + 1}", ("n{a}^(1/3)", "0.05 * n{a}^(1/3) * (1 + 2 / n{a}^(1/3))")
        )
    model.add_expression("mass", "sum(n{a} * C{a}, a)")
    return model
