"""Fits of models with reductions, and with species at only some nodes."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import crnflow as cf
from crnflow import calibration as cal

TIMES = np.array([1.0, 2, 3])
STARTS = {2: 3.0, 0: 1.0}


def queues(k=1.0):
    """Queues at the nodes 2 and 0 drain at the rate k, and the next node sees each one."""
    model = cf.Model(nx.path_graph(4, create_using=nx.DiGraph), volumes=[2, 1, 5, 1])
    model.add_species("Q", where=list(STARTS), initial=STARTS)
    model.add_parameter("k", k)
    model.add_parameter("scatter", {0: 0.1, 2: 0.2}, where=[0, 2])
    model.add_reaction("Q ->", "k", name="served")
    model.add_reduction("behind", "Q[i] * volume[i]", nodes=[3, 1])
    model.add_expression("twice", "2 * Q")
    return model


def table(name, factors, values=None):
    values = np.exp(-0.5 * TIMES) if values is None else values
    return pd.concat(
        pd.DataFrame({"time": TIMES, "node": node, name: factor * values}) for node, factor in factors.items()
    )


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (table("Q", {0: 1}), {}),
        (table("Q", {2: 3, 0: 1}), {"noise": "scatter * Q"}),
        (table("twice", {2: 6}), {}),
        (table("behind", {1: 2, 3: 15}), {}),
        (table("Q", {"all": 17}), {}),
        (table("served", {2: 15}, -np.diff(np.exp(-0.5 * np.arange(4)))), {"counts": ["served"]}),
    ],
)
def test_a_rate_is_found_from_what_exists_at_some_nodes(data, options):
    result = cf.fit(queues(), data, free=["k"], **options)
    # A noise that grows with the prediction draws the most likely fit a little below the data.
    assert result.parameters["k"] == pytest.approx(0.5, rel=0.03 if "noise" in options else 1e-6)
    assert result.bands().fitted.notna().all()


def test_confined_initial_values_come_back_as_they_were_given():
    result = cf.fit(queues(0.5), table("behind", {1: 4, 3: 20}), free=["Q"])
    assert result.parameters["Q"] == pytest.approx({2: 4, 0: 2})


def test_a_volume_that_a_reduction_reads_is_fitted():
    result = cf.fit(queues(0.5), table("behind", {1: 7}), free=[("volume", 0)])
    assert result.parameters["volume", 0] == pytest.approx(7)


def test_a_value_where_the_species_does_not_exist_is_refused():
    with pytest.raises(cf.DataError, match="'Q' does not exist at node 1"):
        cf.fit(queues(), table("Q", {1: 1}), free=["k"])


def test_a_steady_start_holds_the_time_in_reductions_and_carries_unlisted_species():
    model = cf.Model(nx.path_graph(2, create_using=nx.DiGraph))
    model.add_species("A")
    model.add_species("Q", where=[1], listed=False)
    model.add_parameter("k", 1.0)
    model.add_reduction("supply", "where(t < 0, 2, 0)")
    model.add_reaction("-> Q", law="supply")
    model.add_reaction("Q ->", "k")
    result = cf.fit(model, table("Q", {1: 4}), free=["k"], steady_start=True)
    assert result.parameters["k"] == pytest.approx(0.5, rel=1e-6)


def test_an_objective_reads_a_reduction_and_sets_part_of_a_confined_species():
    seen = cal.Observation("behind", 8 * np.exp(-0.5 * np.arange(4.0)), at=[1])
    objective = cal.Objective(queues(0.5), {}, np.arange(4.0), [seen], [cal.Unknown("Q", [1.0], at=[0])])
    assert objective.fitted(cal.minimize(objective).variables)["Q"] == pytest.approx({2: 3, 0: 4})
