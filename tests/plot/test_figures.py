import matplotlib.pyplot as plt
import numpy as np
import pytest
from models import brusselator, epidemic, ring

import crnflow as cf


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
