"""The networks and corridors that each format version stored still open, with all their abilities."""

from pathlib import Path

import networkx as nx
import numpy as np
import pytest

import crnflow as cf
from crnflow import traffic

STORED = Path(__file__).parent / "stored"


def test_an_adaptive_run_that_version_4_stored_is_read_and_goes_on():
    roads = nx.DiGraph()
    for link, length in (("oa", 200), ("ab", 100), ("bd", 100), ("ad", 300)):
        roads.add_edge(*link, length=length, max_speed=20)
    city = traffic.network(roads, "ctm", trips={("o", "d"): 0.2}, routing="adaptive", time_step=5)
    run = cf.io.load(STORED / "adaptive_run_4.npz")
    assert city.travel_time(run, "o", "d", 10) == pytest.approx(400 / 20, rel=0.01)
    np.testing.assert_allclose(
        city.trip_table(city.simulate([60, 120], run)), city.trip_table(city.simulate([0, 60, 120]))
    )


def test_the_network_that_version_5_stored_is_a_network():
    city = cf.io.load(STORED / "network_5.npz")
    run = city.simulate([0, 600])
    assert city.trip_table(run).departed.to_dict() == pytest.approx({"d": 60, "b": 30, "o": 0})
    assert city.link_table(run, "car").link_id.tolist() == ["oa", "ab", "ad", "bd"]
    assert city.unserved_trips == {("d", "o"): 0.001}
    assert 20 <= city.travel_time(run, "o", "d", 300) < 45
    with pytest.warns(cf.DataWarning) as caught:
        traffic.fit_network(city, [0, 600], {("b", "d"): [0.1]}, free="turns", iterations=1)
    assert "routing='turns'" in str(caught[0].message)


def test_the_optimised_signals_that_version_5_stored_open():
    best = cf.io.load(STORED / "network_fit_5.npz")
    ((_, green),) = best.values["signals"]["o", "a"].windows
    assert 30 < green <= 50
    assert best.run.amount("O")[-1].sum() == pytest.approx(0.1 * 120)


def test_the_edited_corridor_that_version_5_stored_keeps_its_reaction():
    edited, fitted = (cf.io.load(STORED / f"{name}.npz") for name in ("edited_corridor_5", "corridor_4"))
    joining = 1e-5 * edited.graph.nodes[1]["volume"]
    gained = edited.readings().flow[-1, -1] - fitted.readings().flow[-1, -1]
    assert gained == pytest.approx(joining, rel=0.02)


def test_the_cells_of_a_link_are_saved_as_a_range(tmp_path):
    city = cf.io.load(STORED / "network_5.npz")
    cells = city.cells(city.links[0])
    cf.io.save(cells, tmp_path / "cells.npz")
    assert cf.io.load(tmp_path / "cells.npz") == cells
