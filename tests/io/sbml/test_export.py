"""An exported model is valid SBML, and runs as ours does: in libRoadRunner, and when it is read back."""

import random

import libsbml
import networkx as nx
import numpy as np
import pytest

import crnflow as cf

TIMES = np.linspace(0, 3, 7)


@pytest.fixture
def export(tmp_path):
    def valid_file(model, *arguments, **options):
        cf.io.write_sbml(model, tmp_path / "model.xml", *arguments, **options)
        document = libsbml.readSBMLFromFile(str(tmp_path / "model.xml"))
        document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, document.getLevel() == 1)
        document.checkConsistency()
        errors = map(document.getError, range(document.getNumErrors()))
        assert [error.getMessage() for error in errors if error.isError()] == []
        return tmp_path / "model.xml"

    return valid_file


@pytest.fixture
def agrees(export, peer):
    def check(model, names, *arguments, level=3, **options):
        initial, parameters = (*arguments, None, None)[:2]
        path = export(model, initial, parameters, level=level, **options)
        run = cf.simulate(model, initial or {}, TIMES, parameters=parameters, rtol=1e-9)
        ours = {}
        for name in names:
            stem = name.replace("{", "_").removesuffix("}")
            for node, column in zip(run.sites(name.partition("{")[0]), run[name].T, strict=True):
                ours[stem if len(model.nodes) == 1 else f"{stem}_{model.nodes.index(node)}"] = column
        back = cf.simulate(cf.io.read_sbml(path), {}, TIMES, rtol=1e-9)
        expected = np.column_stack(list(ours.values()))
        np.testing.assert_allclose(np.hstack([back[key] for key in ours]), expected, rtol=1e-6, atol=1e-8)
        runner = peer("roadrunner").RoadRunner(str(path))
        runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-12
        species = {*runner.model.getFloatingSpeciesIds(), *runner.model.getBoundarySpeciesIds()}
        theirs = runner.simulate(0, 3, len(TIMES), [f"[{key}]" if key in species else key for key in ours])
        np.testing.assert_allclose(theirs, expected, rtol=1e-5, atol=1e-7)
        return run

    return check


@pytest.mark.parametrize("level", [2, 3])
@pytest.mark.parametrize("held", [1.0, cf.TimeSeries([0, 1], [1, 1.5]), "initial"])
def test_a_clamp_holds_against_doses_and_events(agrees, held, level):
    model = cf.Model.from_text("A -> B, 1", A=1.0)
    model.clamp(model.nodes[0], A=held)
    model.add_dose("A", 5, at=0.7)
    model.add_event("t > 1.2", {"A": 0, "B": "B + A"})
    assert agrees(model, "AB", level=level)["A"][-1, 0] in (1, 1.5)


def test_events_that_are_due_at_once_keep_their_order(agrees):
    model = cf.Model.from_text("A -> , 0", A=1.0)
    model.add_event("t >= 1.25", {"A": "A + 1"})
    model.add_event("t >= 1.25", {"A": "2 * A"})
    model.add_event("t >= 1", {"A": "A^2"}, delay=0.25)
    model.add_dose("A", 3, at=1.25)
    model.add_event("t >= 1.25", {"A": "A + 2"}, priority=1)
    assert agrees(model, "A")["A"][-1, 0] == 2 * ((1 + 2) ** 2 + 3 + 1)


def test_an_event_that_is_set_off_does_not_overtake_one_that_waits(agrees):
    model = cf.Model.from_text("A -> B, 0", A=1.0)
    model.add_event("t >= 1.2", {"B": 1})
    model.add_event("B > 0.5", {"A": "2 * A"})
    model.add_event("t >= 1.2", {"A": "A + 1"})
    assert agrees(model, "A")["A"][-1, 0] == 4


def test_nodes_that_fire_at_once_read_each_others_old_values(agrees):
    model = cf.Model.from_text("A -> , 0", nx.cycle_graph(3, nx.DiGraph), A=0.0)
    model.add_reduction("behind", "A[i]", into="j")
    model.add_event("t >= 1.2", {"A": "behind"})
    assert agrees(model, "A", {"A": [1, 2, 3]})["A"][-1].tolist() == [3, 1, 2]


def draw_events(seed):
    """Events at times that often coincide, and on flags that only events change."""
    draw = random.Random(seed)
    model = cf.Model.from_text("A -> , 0.3 \n P -> Q, 0", nx.path_graph(3), A=1.0, P=0.0, Q=0.0)
    model.add_reduction("near", "P[i]", into="j", how=draw.choice(["sum", "max"]))
    model.add_dose("A", 1, at=[0.75, 1.25], node=draw.sample(range(3), 2))
    read = draw.choice([["P", "Q"], ["P", "Q", "near"]])
    for _ in range(draw.randint(2, 5)):
        condition = draw.choice(
            ["t >= 0.75", "t >= 1.25", f"{draw.choice(read)} > {draw.choice([0.5, 1.5])}"]
        )
        values = {
            "A": draw.choice(["2 * A", "A + 1", f"A + {draw.choice(read)}"]),
            "P": "P + 1",
            "Q": "Q + P",
        }
        model.add_event(
            condition, dict(draw.sample(list(values.items()), 2)), delay=draw.choice([0, 0, 0.5]),
            priority=draw.choice([0, 0, 0, 1, "P"]), where=draw.choice([None, [0], [1, 2]]),
            values_at_trigger=draw.random() < 0.3,
        )  # fmt: skip
    return model


@pytest.mark.parametrize("seed", range(4))
def test_random_events_fire_in_our_order(agrees, seed):
    agrees(draw_events(seed), "APQ")


def test_level_2_refuses_an_order_that_it_cannot_state(export, agrees):
    model = cf.Model.from_text("A -> B, 1", A=1.0)
    model.add_dose("A", 2, at=[1.05, 1.05])
    model.add_dose("A", 3, at=1.05)
    model.add_event("t > 2.1", {"A": "2 * A"})
    agrees(model, "AB", level=2)
    model.add_event("B > 3", {"A": 0}, name="flush")
    with pytest.warns(cf.DataWarning, match="'flush' fires first"):
        export(model, level=2)
    model.add_event("t > 2.1", {"A": "A + 1"})
    with pytest.raises(cf.ModelError, match="due at once"):
        export(model, level=2)


@pytest.mark.parametrize("constant", [{}, {"Pi": 1.0}, {"NaN": 1.0}])
def test_level_1_holds_a_law_without_a_constant_or_with_one_of_a_reserved_name(export, constant):
    model = cf.Model.from_text(f"A -> B, {next(iter(constant), 1)}", A=1.0, **constant)
    back = cf.io.read_sbml(export(model, level=1))
    assert cf.simulate(back, {}, [0, 1])["A"][-1, 0] == pytest.approx(1 / np.e)


def test_level_1_starts_from_the_right_amounts_where_a_rule_gives_the_size(export):
    model = cf.Model(nx.empty_graph(2), volumes=[1.0, 3.0])
    model.add_parameter("cell", [2.0, 5.0], on="nodes")
    model.add_species("A", initial=[7.0, 1.0], size="cell")
    back = cf.simulate(cf.io.read_sbml(export(model, level=1)), {}, [0])
    assert [back.amount(name).item() for name in ("A_0", "A_1")] == pytest.approx([14, 15])


def test_a_model_may_have_its_own_name_time(agrees):
    model = cf.Model.from_text("A -> , 1", A=1.0)
    model.add_expression("time", "2 * t")
    model.add_reaction("0 -> A", "time")
    agrees(model, "A")


def test_one_compartment_keeps_its_volume(agrees):
    model = cf.Model(volumes=4.0)
    model.add_species("A", initial=2.0)
    model.add_reaction("A -> 0", 0.5)
    model.add_dose("A", 8, at=1.2)
    agrees(model, "A")


def towns():
    graph = nx.DiGraph([("a", "b"), ("b", "c"), ("a", "c"), ("c", "d"), ("d", "b")])
    nx.set_node_attributes(graph, dict(zip("abcd", [1.0, 2.0, 0.5, 1.5], strict=True)), "volume")
    model = cf.Model(graph)
    model.add_axis("age", ["young", "old"])
    model.add_species("S", over="age", initial=1.0)
    model.add_species("I", initial=[0.3, 0.0, 0.1, 0.2])
    model.add_species("queue", where=["d", "a"], initial=[0.5, 2.0])
    model.add_parameter("beds", {"d": 0.4, "a": cf.TimeSeries([0, 2], [0.1, 0.9])}, where=["d", "a"])
    model.add_parameter("contact", [0.5, 0.2, 0.9, 0.4, 0.7], on="edges")
    model.add_reduction("pressure", "contact * I[i]", into="j")
    model.add_reduction("fewest", "S{a}[j] * volume[j]", into="i", how="min")
    model.add_reduction("worst", "pressure[i]", into="j", how="max", default=0.25)
    model.add_reduction(
        "far", "queue[i] * I[j]", into="k", where={"i": ["a", "d"], "j": ["b", "b"], "k": ["c", "c"]}
    )
    model.add_expression("alarm", "worst + far")
    model.add_expression("load", "queue / beds")
    model.add_reaction("S{a} -> I", "pressure * fewest{a}")
    model.add_reaction("I -> queue", "0.2 * alarm")
    model.add_reaction("queue -> 0", law="beds * queue / (1 + load)")
    return model


@pytest.mark.parametrize("level", [2, 3])
def test_reductions_and_names_at_some_nodes_are_written_out(agrees, level):
    names = ["S{young}", "S{old}", "I", "queue", "pressure", "fewest{old}", "worst", "alarm", "load"]
    agrees(towns(), names, {"S": {"a": [0.5, 0.7], "d": [0.2, 1.0]}, "queue": [0.1, 0.3]}, level=level)


def test_a_condition_reads_a_reduction(agrees):
    model = towns()
    model.add_event("pressure > 0.45", {"I": "I / 2"})
    model.add_event("t > 1.2", {"queue": "queue + worst"})
    assert len(set(agrees(model, ["I", "queue"]).events.name)) == 2


def test_a_law_that_reads_the_step_needs_its_length(export):
    model = cf.Model.from_text("A -> , law=min(1, A / dt)", A=1.3)
    with pytest.raises(cf.ModelError, match="Pass dt="):
        export(model)
    back = cf.simulate(cf.io.read_sbml(export(model, dt=0.5)), {}, TIMES, "euler", 0.5)
    np.testing.assert_allclose(back["A"][:, 0], [1.3, 0.8, 0.3, 0, 0, 0, 0], atol=1e-12)


@pytest.mark.filterwarnings("ignore:The laws read dt")
@pytest.mark.parametrize("routing", ["turns", "shortest", "adaptive"])
def test_euler_steps_of_an_exported_network_repeat_our_run(export, peer, routing):
    roads = nx.DiGraph()
    for link, capacity in {"oa": 1.0, "ab": 0.2, "ac": 0.6, "cb": 0.6}.items():
        roads.add_edge(*link, length=100, max_speed=20, capacity=capacity, lanes=1)
    trips = {("o", "b"): 0.5, ("o", "c"): 0.2}
    city, times = cf.traffic.network(roads, "ctm", trips=trips, routing=routing), np.linspace(0, 60, 4)
    ours, path = city.simulate(times)["O"], export(city)
    ids = [f"O_{node}" for node in range(ours.shape[1])]
    back = cf.simulate(cf.io.read_sbml(path), {}, times, "euler", city.time_step)
    np.testing.assert_allclose(np.hstack([back[key] for key in ids]), ours, atol=1e-10)
    runner = peer("roadrunner").RoadRunner(str(path))
    runner.setIntegrator("euler")
    steps = round(60 / city.time_step)
    theirs = runner.simulate(0, 60, steps + 1, [f"[{key}]" for key in ids])
    np.testing.assert_allclose(theirs[:: steps // 3], ours, atol=1e-10)
    assert ours[-1].max() > 0.03  # a queue has formed
