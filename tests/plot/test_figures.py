import io
import sys

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from models import brusselator, declared, epidemic, ring
from PIL import Image

import crnflow as cf
from crnflow import _progress


def test_a_space_time_plot_shows_the_run_at_its_positions_with_units():
    run = cf.simulate(cf.traffic.road(100, 4), {"O": [0, 0.1, 0, 0]}, [0, 1, 2], "euler")
    ax = plt.subplots()[1]
    assert cf.plot.space_time(run, "O", ax) is ax
    np.testing.assert_array_equal(ax.collections[0].get_array(), run["O"].T)
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_ylim()) == ("time (s)", "position (m)", (0, 100))
    with pytest.raises(cf.ModelError, match="value at each node"):
        cf.plot.space_time(run, "move")


def test_a_few_nodes_are_labelled_by_name():
    ax = cf.plot.space_time(cf.simulate(epidemic(2), {"S": 1}, [0, 1], "euler"), "S")
    assert ax.get_yticklabels()[1].get_text() == "(0, 1)"


def test_traffic_is_drawn_in_everyday_units():
    detectors = cf.traffic.Detectors([0, 60], [0, 100], np.full((2, 2), 0.05), np.ones((2, 2)))
    assert cf.plot.traffic_map(detectors, "speed").collections[0].get_array().max() == pytest.approx(72)
    assert cf.plot.fundamental_diagram(None, detectors).lines[0].get_xydata()[0].tolist() == [50, 3600]


@pytest.mark.parametrize(
    ("kind", "labels"), [("species", {"X", "Y", "2", "3"}), ("complexes", {"0", "2 X + Y", "3 X", "b"})]
)
def test_the_reaction_graph_names_its_parts(kind, labels):
    assert labels <= {text.get_text() for text in cf.plot.reaction_graph(brusselator(), kind).texts}


def test_the_compartment_graph_shows_each_nodes_value():
    run = cf.simulate(epidemic(3), {"I": {(2, 0): 1.0}}, [0, 1])
    assert cf.plot.compartment_graph(run, "I", time=0).images[0].get_array().tolist() == [
        [0, 0, 1],
        [0] * 3,
        [0] * 3,
    ]
    dots = cf.plot.compartment_graph(cf.simulate(ring(4), {"O": [0, 1, 0.5, 0]}, [0]), "O").collections[-1]
    assert dots.get_array().tolist() == [0, 1, 0.5, 0]
    np.testing.assert_allclose(np.hypot(*dots.get_offsets().T), 1)


def test_a_time_course_on_a_graph_shows_total_amounts():
    ax = cf.plot.time_course(cf.simulate(ring(4), {"O": [0, 1, 0.5, 0]}, [0, 1, 2]))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 1.5)


def test_roads_graphs_and_networks_animate(tmp_path):
    road = cf.traffic.road(100, 10, max_speed=10, jam_density=0.1)
    cf.plot.animate(cf.simulate(road, {"O": np.linspace(0, 0.1, 10)}, [0, 1, 2]), "O", tmp_path / "road.gif")
    cf.plot.animate(cf.simulate(ring(4), {"O": [1, 0, 0, 0]}, [0, 1, 2]), "O", tmp_path / "ring.gif")
    roads = nx.path_graph(3, create_using=nx.DiGraph)
    nx.set_edge_attributes(roads, {edge: {"length": 300, "max_speed": 10} for edge in roads.edges})
    city = cf.traffic.network(roads, demand={0: 0.2})
    cf.plot.animate_network(roads, city.link_table(city.simulate([0, 20, 40, 60])), tmp_path / "city.gif")
    assert [Image.open(tmp_path / f"{name}.gif").n_frames for name in ("road", "ring", "city")] == [3, 3, 3]


def test_models_runs_and_fits_show_their_numbers_and_keep_names_as_text():
    model = declared("A", {"A -> 0": "k"}, nx.empty_graph(["<b>"]), k=0.5)
    model.add_species("B")
    model.clamp("<b>", B=2.0)
    result = cf.fit(model, {"time": [1, 2, 3], "A": [4, 2, 1]}, {"A": 8}, ["k"])
    for thing, number in [(model, "0.5"), (result, "0.69315"), (result.run([0, 5]), "0.25")]:
        assert number in repr(thing)
        assert f">{number}</td>" in thing._repr_html_()
    assert "&lt;b&gt;" in model._repr_html_()


@pytest.mark.parametrize("terminal", [True, False])
def test_long_work_shows_a_bar_only_on_a_terminal(terminal, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(_progress, "DELAY", 0)
    monkeypatch.setenv("TERM", "xterm")
    cf.simulate(ring(4), {"O": 0.5}, [0, 1], "euler")
    assert "Simulating" in screen.getvalue() if terminal else not screen.getvalue()


def test_what_exists_at_only_some_nodes_is_drawn_there(tmp_path):
    model = cf.Model(nx.path_graph("abcd", nx.DiGraph))
    model.add_species("A", initial=[1.0, 2, 3, 4])
    model.add_species("queue", where=["d", "b"], initial=[5.0, 7])
    model.add_reduction("least_behind", "A[i]", how="min")
    run, nan = cf.simulate(model, {}, [0, 1]), np.nan
    for name, expected in {"queue": [nan, 7, nan, 5], "least_behind": [nan, 1, 2, 3]}.items():
        mesh, dots = (
            cf.plot.space_time(run, name).collections[0],
            cf.plot.compartment_graph(run, name).collections[-1],
        )
        np.testing.assert_array_equal(mesh.get_array().filled(nan)[:, 0], expected)
        np.testing.assert_array_equal(np.ma.filled(dots.get_array(), nan), expected)
    for node, expected in {None: [10, 12], "b": [2, 7], "c": [3]}.items():
        assert [line.get_ydata()[0] for line in cf.plot.time_course(run, node=node).lines] == expected
    with pytest.raises(cf.ModelError, match="'queue' does not exist at node 'a'"):
        cf.plot.time_course(run, "queue", "a")
    cf.plot.animate(run, "queue", tmp_path / "queue.gif")
    assert Image.open(tmp_path / "queue.gif").n_frames == 2


def test_a_time_course_takes_the_mean_of_what_is_no_concentration():
    model = cf.Model(nx.path_graph(2), volumes=[10, 30])
    model.add_species("A", initial=[1, 3])
    model.add_parameter("k", 1.0)
    model.add_reduction("nearby", "A[i]")
    model.add_event("t > 5", {"k": 0})
    ax = cf.plot.time_course(cf.simulate(model, {}, [0, 1]), ["A", "nearby", "k"])
    assert [line.get_ydata()[0] for line in ax.lines] == [100, 2, 1]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["A", "mean nearby", "mean k"]
    assert [text.get_text() for text in cf.plot.reaction_graph(model).texts] == ["A"]


@pytest.mark.parametrize("picture", [cf.plot.fundamental_diagram, cf.plot.traffic_map])
def test_pictures_of_fields_refuse_a_run(picture):
    with pytest.raises(cf.DataError, match="space_time"):
        picture(cf.simulate(cf.traffic.road(100, 4), {}, [0, 1]))
