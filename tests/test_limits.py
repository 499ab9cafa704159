"""Each pair of features in the manual's table is refused in the words that it gives."""

import networkx as nx
import numpy as np
import pytest
from refusals import listed_refusals

import crnflow as cf
from crnflow import calibration as cal

RAMP = cf.TimeSeries([0, 1], [1, 2])


def decay(text="A -> , 1", graph=None, **values):
    return cf.Model.from_text(text, graph, A=10.0, **values)


def with_event(condition="A < 5", assignments=None, model=None, **options):
    model = model or decay()
    model.add_event(condition, assignments or {"A": 9}, **options)
    return model


def with_expression(text):
    model = decay()
    model.add_expression("x", text)
    return model


def in_a_growing_size():
    model = cf.Model()
    model.add_species("size", initial=1.0)
    model.add_species("A", initial=10.0, size="size")
    model.add_reaction("-> size", 1)
    return model


def with_each_kind_of_name():
    model = decay(graph=nx.path_graph(2))
    model.add_axis("kind", 3)
    model.add_parameter("c", 1.0, over="kind")
    model.add_parameter("g", 1.0, where=[1])
    model.add_reduction("r", "A[i]")
    model.add_species("Q", over="kind", where=[1])
    return model


def occupy(capacity=1.0, **options):
    model = cf.Model(nx.path_graph(2))
    model.add_species("A", **options)
    model.add_free_space("F", capacity, ["A"])


def ssa(model):
    return cf.simulate(model, {}, [0, 1], "ssa", seed=1)


def sbml(model, initial=None, **options):
    cf.io.write_sbml(model, "model.xml", initial, **options)


def with_many_labels():
    model = cf.Model()
    model.add_axis("length", 20_000)
    model.add_species("A", over="length")
    model.add_reaction("A{a} ->", 1)
    return model


class Own(cal.Stage):
    pass


STOCHASTIC = "Stochastic methods"
#: For each row, one or more calls that it describes.
EXAMPLES = {
    (STOCHASTIC, "a law that can be negative"): [lambda: ssa(decay("A -> , law=A - 5"))],
    (STOCHASTIC, "a law that reads `t` or `dt`"): [
        lambda: ssa(decay("A -> , t")),
        lambda: ssa(decay("A -> , dt")),
    ],
    (STOCHASTIC, "a `TimeSeries` that is not stepwise"): [lambda: ssa(decay("A -> , k", k=RAMP))],
    (STOCHASTIC, "a fractional coefficient"): [lambda: ssa(decay("A -> 0.5 B, 1"))],
    (STOCHASTIC, "a `size=` that changes"): [lambda: ssa(in_a_growing_size())],
    (STOCHASTIC, "`t` and a count in one comparison of an event"): [lambda: ssa(with_event("A < t"))],
    (STOCHASTIC, "the `Average` of an expression that reads `t` or a linear series"): [
        lambda: ssa(with_expression("A * t"))[cf.Average("x")]
    ],
    ("Going on from an ensemble", "a method that is not stochastic"): [
        lambda: cf.simulate(decay(), cf.simulate(decay(), {}, [0, 1], "ssa", runs=2), [1, 2])
    ],
    ("Axes with over 30,000 names", "whatever [writes them out](axes.md#what-is-written-out)"): [
        lambda: ssa(with_many_labels()),
        lambda: cf.jacobian(with_many_labels()),
    ],
    (STOCHASTIC, "`adjoint` or `tangent`"): [
        lambda: cf.adjoint(decay(), {}, [0, 1], method="ssa"),
        lambda: cf.tangent(decay(), {}, [0, 1], {"A": 1.0}, method="ssa"),
    ],
    (STOCHASTIC, "`fit` or the filter"): [
        lambda: cf.fit(decay(), {"time": [1], "A": [3]}, free=["A"], method="ssa"),
        lambda: cal.EnsembleFilter(decay(), spread={}, method="tau-leap"),
    ],
    ("The time `inf`", 'any method but `"auto"`'): [lambda: cf.simulate(decay(), {}, [0, np.inf], "euler")],
    ("The time `inf`", "`Average`"): [lambda: cf.simulate(decay(), {}, [0, np.inf])[cf.Average("A")]],
    ("`steady_state`", "doses, events, series, or `t` in a law"): [
        lambda: cf.steady_state(with_event(), {}),
        lambda: cf.steady_state(decay("A -> , k", k=RAMP), {}),
        lambda: cf.steady_state(decay("A -> , t"), {}),
    ],
    ("An event", "setting a series, a capacity, or a parameter on edges"): [
        lambda: with_event(assignments={"k": 0}, model=decay(k=RAMP)),
        lambda: with_event(assignments={"k": 0}, model=decay(graph=nx.path_graph(3), k=[1, 2])),
    ],
    ("An event", "`dt`"): [lambda: with_event("A < dt")],
    ("Free space", "an occupant at only some nodes"): [lambda: occupy(where=[1])],
    ("Free space", "an occupant that is signed or has a size"): [lambda: occupy(signed=True)],
    ("Free space", "a capacity that changes in time"): [lambda: occupy(RAMP)],
    ("A species' `size=`", "an axis, a reduction, or only some nodes"): [
        lambda size=size: with_each_kind_of_name().add_species("B", size=size) for size in ("c", "r", "g")
    ],
    ("`name_variants`", "a species at only some nodes"): [
        lambda: with_each_kind_of_name().name_variants("Q")
    ],
    ("`fit`", "a column for a transfer's flux"): [
        lambda: cf.fit(
            decay("move: A[i] -> A[j], 1", nx.path_graph(2)),
            {"time": [1], "node": [0], "move": [1]},
            free=["A"],
        )
    ],
    ("Saving", "a `Stage` or an `Observation` of your own class"): [lambda: cf.io.save(Own(), "own.npz")],
    ("Writing SBML", "a law that reads `dt`"): [lambda: sbml(decay("A -> , dt"))],
    ("Writing SBML", "a `size=` that changes"): [lambda: sbml(in_a_growing_size())],
    ("Writing SBML", "a run as the initial state"): [lambda: sbml(decay(), cf.simulate(decay(), {}, [0, 1]))],
    ("SBML level 2", "an event with a priority, `at_start` or `persistent=False`"): [
        lambda: sbml(with_event(priority=1), level=2),
        lambda: sbml(with_event(at_start=True), level=2),
        lambda: sbml(with_event(persistent=False, delay=1), level=2),
    ],
    ("SBML level 1", "events, time or conditions"): [
        lambda: sbml(with_event(), level=1),
        lambda: sbml(decay("A -> , t"), level=1),
    ],
    ("`plot.explore`", "doses and events"): [lambda: cf.plot.explore(with_event(), {}, path="page.html")],
}


def test_every_row_has_an_example():
    assert set(listed_refusals()) == set(EXAMPLES)


@pytest.mark.parametrize("pair", EXAMPLES, ids=" with ".join)
def test_a_listed_pair_is_refused_in_the_words_of_the_table(pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for example in EXAMPLES[pair]:
        with pytest.raises(cf.CrnflowError) as refusal:
            example()
        assert listed_refusals()[pair] in str(refusal.value)
