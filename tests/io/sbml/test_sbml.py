import math

import libsbml
import networkx as nx
import numpy as np
import pytest
import sbml_suite
from models import declared, robertson
from random_models import TIMES, draw_model

import crnflow as cf


def write(tmp_path, rules=(), version=2, build=None):
    """A decaying species in a compartment of size 2, and a parameter for each rule."""
    document = libsbml.SBMLDocument(3, version)
    model = document.createModel()
    settings = {
        "Compartment": {"Id": "cell", "Size": 2.0, "Constant": True, "SpatialDimensions": 3},
        "Species": {
            "Id": "S", "Compartment": "cell", "InitialAmount": 8.0, "Constant": False, "BoundaryCondition": False,
            "HasOnlySubstanceUnits": False,
        },
        "Parameter": {"Id": "t", "Value": 0.5, "Constant": True},
        "Reaction": {"Id": "loss", "Reversible": False, **({"Fast": False} if version == 1 else {})},
    }  # fmt: skip
    for kind, values in settings.items():
        add(model, kind, **values)
    add(model.getReaction(0), "Reactant", Species="S", Stoichiometry=1.0, Constant=True)
    add(model.getReaction(0), "KineticLaw", Math=libsbml.parseL3Formula("t * S * cell"))
    for number, formula in enumerate(rules):
        add(model, "Parameter", Id=f"p{number}", Constant=False)
        add(model, "AssignmentRule", Variable=f"p{number}", Math=libsbml.parseL3Formula(formula))
    if build:
        build(model)
    libsbml.writeSBMLToFile(document, str(tmp_path / "model.xml"))
    return tmp_path / "model.xml"


def add(parent, kind, **values):
    made = getattr(parent, f"create{kind}")()
    for name, value in values.items():
        getattr(made, f"set{name}")(value)
    return made


@pytest.mark.filterwarnings("ignore::crnflow.DataWarning")
@pytest.mark.parametrize(("suite", "count"), [("test-suite", 500), ("test-suite-2", 546)])
def test_the_semantic_cases_pass(shared, tmp_path, suite, count):
    cases = list(sbml_suite.cases(shared, "semantic", tmp_path, suite))
    assert [case.name for case in cases if not case.passes(cf.io.read_sbml(case.path))] == []
    assert len(cases) == count
    assert not cases[1].passes(cf.io.read_sbml(cases[0].path))


@pytest.mark.filterwarnings("ignore::crnflow.DataWarning")
def test_the_unsupported_cases_are_refused_by_name_or_right(shared, tmp_path):
    outcomes = []
    for case in sbml_suite.cases(shared, "unsupported", tmp_path):
        try:
            outcomes.append(case.passes(cf.io.read_sbml(case.path)))
        except cf.DataError as error:
            outcomes.append(
                any(word in str(error) for word in ("delays", "algebraic", "fast", "package", "No such file"))
            )
    assert outcomes == [True] * 89


@pytest.mark.parametrize("method", ["ssa", "tau-leap"])
def test_the_stochastic_cases_have_their_means_and_spreads(shared, tmp_path, method):
    cases = list(sbml_suite.cases(shared, "stochastic", tmp_path))
    misses = {case.name: case.outliers(cf.io.read_sbml(case.path), 1000, 1, method).max() for case in cases}
    assert len(misses) == 23
    # The suite expects an exact simulator to miss at a few of its 50 times.
    assert max(misses.values()) <= 3, misses


@pytest.mark.parametrize("name", sbml_suite.PUBLISHED)
def test_a_published_model_agrees_with_roadrunner(shared, peer, name):
    assert sbml_suite.published_error(shared, peer("roadrunner"), name) < 1e-4


@pytest.mark.parametrize("scheme", ["trm", "ctm"])
def test_roadrunner_runs_an_exported_road(peer, tmp_path, scheme):
    inflow = cf.TimeSeries([0, 20, 20, 40], [0.02, 0.06, 0.01, 0.03])
    road = cf.traffic.road(400, 12, max_speed=20, jam_density=0.15, scheme=scheme, upstream=inflow)
    start = {"O": np.linspace(0.01, 0.14, 12)}
    cf.io.write_sbml(road, tmp_path / "road.xml", start)
    runner = peer("roadrunner").RoadRunner(str(tmp_path / "road.xml"))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-10, 1e-13
    theirs = runner.simulate(0, 60, 13, [f"[O_{n}]" for n in range(12)])
    np.testing.assert_allclose(cf.simulate(road, start, np.linspace(0, 60, 13))["O"], theirs, rtol=1e-6)


@pytest.mark.parametrize(("level", "seed"), [(3, 3), (2, 7)])
def test_a_random_model_survives_a_round_trip(tmp_path, level, seed):
    drawn = draw_model(seed)
    initial, parameters = drawn.arguments(drawn.values)
    cf.io.write_sbml(drawn.model, tmp_path / "m.xml", initial, parameters, level=level)
    document = libsbml.readSBMLFromFile(str(tmp_path / "m.xml"))
    document.checkConsistency()
    assert (document.getLevel(), document.getNumErrors(libsbml.LIBSBML_SEV_ERROR)) == (level, 0)
    run = cf.simulate(drawn.model, initial, TIMES, parameters=parameters)
    again = cf.simulate(cf.io.read_sbml(tmp_path / "m.xml"), {}, TIMES)
    for name in "ABCO":
        np.testing.assert_allclose(
            np.hstack([again.amount(f"{name}_{n}") for n in range(len(run.nodes))]),
            run.amount(name),
            rtol=1e-5,
        )


def test_imported_cases_survive_a_round_trip(shared, tmp_path):
    for case in list(sbml_suite.cases(shared, "semantic", tmp_path))[::5]:
        cf.io.write_sbml(cf.io.read_sbml(case.path), tmp_path / "again.xml")
        assert case.passes(cf.io.read_sbml(tmp_path / "again.xml")), case.name


def test_level_1_holds_mass_action_but_no_time_series(tmp_path):
    cf.io.write_sbml(robertson(), tmp_path / "m.xml", {"A": 1}, level=1)
    assert cf.simulate(cf.io.read_sbml(tmp_path / "m.xml"), {}, [0, 40])["A"][-1, 0] == pytest.approx(
        0.7158270687
    )
    with pytest.raises(cf.ModelError, match="level 1 cannot hold"):
        cf.io.write_sbml(
            robertson(), tmp_path / "m.xml", parameters={"k1": cf.TimeSeries([0, 1], [0, 1])}, level=1
        )


def test_names_stay_text_in_the_file(tmp_path):
    graph = nx.path_graph(['<a b="c">', "x & y\x00"])
    cf.io.write_sbml(declared("β time", {"β[i] -> time[j]": 1.0}, graph), tmp_path / "m.xml", {"β": 1})
    document = libsbml.readSBMLFromFile(str(tmp_path / "m.xml"))
    names = [each.getName() for each in document.getModel().getListOfSpecies()]
    assert names[:2] == ['β at <a b="c">', "β at x & y "]
    assert cf.simulate(cf.io.read_sbml(tmp_path / "m.xml"), {}, [0, 1])["beta_0"][-1, 0] == pytest.approx(
        math.exp(-1)
    )


def test_rarer_mathematics_has_its_values(tmp_path):
    expected = {
        "quotient(-7 * time, 2)": -3, "rem(-7 * time, 2)": -1, "max(time, 3, 2) + min(time, 5)": 4,
        "xor(time > 0, time > 0.5, true)": 1, "implies(time > 0, time > 2)": 0, "piecewise(4, 0 < time < 2, 5)": 4,
        "piecewise(4, time, 5) + (time == 1) + (time != 1)": 5, "piecewise(1, time > 3)": math.nan,
        "piecewise(INF, time > 0, -INF)": math.inf, "NaN": math.nan, "factorial(3 * time)": 6, "log(2, 8 * time)": 3,
        "root(3, 8 * time)": 2, "arccoth(2 * time) + sech(time)": math.atanh(0.5) + 1 / math.cosh(1), "plus() + times()": 1,
        "not(time > 2) && or() || and()": 1, "loss": 4 * math.exp(-0.5), "rateOf(S)": -2 * math.exp(-0.5),
        "piecewise(1, piecewise(time, time < 3, 0) > 0.5, 2)": 1, "cot(time + pi / 2)": -math.tan(1),
    }  # fmt: skip
    run = cf.simulate(cf.io.read_sbml(write(tmp_path, expected)), {}, [0, 1])
    found = {formula: run[f"p{number}"][-1, 0] for number, formula in enumerate(expected)}
    assert found == pytest.approx(expected, nan_ok=True)


def test_a_stoichiometry_that_varies_is_exact(tmp_path):
    def build(model):
        term = model.getReaction(0).getReactant(0)
        term.setId("order")
        term.setConstant(False)
        add(model, "AssignmentRule", Variable="order", Math=libsbml.parseL3Formula("2 * time"))

    assert cf.simulate(cf.io.read_sbml(write(tmp_path, build=build)), {}, [0, 2]).amount("S")[
        -1, 0
    ] == pytest.approx(8 * math.exp(-2))


def test_an_imported_model_runs_on_a_graph_with_transfers(tmp_path):
    model = cf.io.read_sbml(write(tmp_path), nx.path_graph(2))
    model.add_reaction("S[i] -> S[j]", 3.0)
    run = cf.simulate(model, {"S": [4, 0]}, [0, 1])
    np.testing.assert_allclose(
        run.amount("S")[-1], 4 * math.exp(-0.5) * (1 + np.array([1, -1]) * math.exp(-3))
    )


def test_an_initial_amount_holds_when_the_compartment_is_resized(tmp_path):
    run = cf.simulate(cf.io.read_sbml(write(tmp_path)), {}, [0], parameters={"cell": 16})
    assert (run["S"].item(), run.amount("S").item(), run["cell"].item()) == (0.5, 8, 16)


@pytest.mark.parametrize(
    ("rules", "change", "message"),
    [
        (["p1", "p0"], None, "'p0' is defined in terms of itself"),
        (["missing"], None, "reads 'missing', which is not declared"),
        (["f(1)"], None, "function 'f' is not defined"),
        (["delay(S, 1)"], None, "delays"),
        ([], ("</model>", ""), "not well-formed"),
        ([], ("<sbml ", '<!DOCTYPE x [<!ENTITY a "b">]><sbml '), "entities"),
        ([], ("<times/>", "<convolve/>"), "not valid SBML"),
        ([], (' initialAmount="8"', ""), "'S' has no initial value"),
        ([], ("<ci> t </ci>", "<apply><minus/>" * 600 + "<cn>1</cn>" + "</apply>" * 600), "nest"),
    ],
)
def test_a_bad_file_is_named(tmp_path, rules, change, message):
    path = write(tmp_path, rules)
    if change:
        path.write_text(path.read_text().replace(*change))
    with pytest.raises(cf.DataError, match=message):
        cf.io.read_sbml(path)


def test_a_level_3_compartment_of_no_dimensions_has_its_size(tmp_path):
    path = write(tmp_path, build=lambda model: model.getCompartment(0).setSpatialDimensions(0))
    run = cf.simulate(cf.io.read_sbml(path), {}, [0, 2])
    np.testing.assert_allclose(run.amount("S")[:, 0], [8, 8 / math.e])
    assert run["S"][0, 0] == 4


@pytest.mark.parametrize("value", [math.inf, -math.inf, math.nan])
def test_a_value_that_is_not_finite_matters_only_if_it_is_used(tmp_path, value):
    path = write(tmp_path, build=lambda model: add(model, "Parameter", Id="top", Value=value, Constant=True))
    assert cf.simulate(cf.io.read_sbml(path), {}, [0, 2])["S"][1, 0] == pytest.approx(4 / math.e)
    used = write(tmp_path, build=lambda model: model.getParameter(0).setValue(value))
    with pytest.raises(cf.SimulationError, match="no finite value"):
        cf.simulate(cf.io.read_sbml(used), {}, [0, 2])


def test_a_package_that_is_only_declared_warns(tmp_path):
    path = write(tmp_path)
    declares = (
        '<sbml xmlns:qual="http://www.sbml.org/sbml/level3/version1/qual/version1" qual:required="true" '
    )
    path.write_text(path.read_text().replace("<sbml ", declares))
    with pytest.warns(cf.DataWarning, match="'qual'"):
        assert cf.io.read_sbml(path).species == ("S",)


def test_a_submodel_is_read_from_the_models_folder_and_from_nowhere_else(tmp_path):
    def composed(source):
        document = libsbml.SBMLDocument(libsbml.SBMLNamespaces(3, 1, "comp", 1))
        document.setPackageRequired("comp", True)
        add(document.getPlugin("comp"), "ExternalModelDefinition", Id="part", Source=source, ModelRef="decay")
        add(document.createModel().getPlugin("comp"), "Submodel", Id="liver", ModelRef="part")
        libsbml.writeSBMLToFile(document, str(folder / "whole.xml"))
        return folder / "whole.xml"

    (folder := tmp_path / "project").mkdir()
    outside, _ = (
        write(each, version=1, build=lambda model: model.setId("decay")) for each in (tmp_path, folder)
    )
    run = cf.simulate(cf.io.read_sbml(composed("model.xml")), {}, [0, 2])
    assert run["liver__S"][1, 0] == pytest.approx(4 / math.e)
    (folder / "link.xml").symlink_to(outside)
    for source in ("../model.xml", str(outside), outside.as_uri(), "link.xml"):
        with pytest.raises(cf.DataError, match="outside its folder"):
            cf.io.read_sbml(composed(source))


@pytest.mark.parametrize("rated", [False, True])
@pytest.mark.parametrize(
    ("assignments", "delay", "expected"),
    [
        ({"S": "0.2", "cell": "0.2"}, 0, 0.59),
        ({"cell": "0.2"}, 0, 2.95),
        # The value is that of the trigger's time, and the size that of the firing: 0.62.
        ({"S": "time"}, 0.15, 0.45),
        ({"cell": "time"}, 0.15, 0.62 / 0.45),
    ],
)
def test_an_event_makes_an_amount_by_the_size_just_before_it(tmp_path, rated, assignments, delay, expected):
    def build(model):
        model.removeReaction(0)
        model.getCompartment(0).setSize(0.5)
        model.getCompartment(0).setConstant(False)
        add(model, "RateRule", Variable="cell", Math=libsbml.parseL3Formula("0.2"))
        # Either way the concentration is 1 when the event fires.
        model.getSpecies(0).setInitialAmount(0.5 if rated else 0.59 + 0.2 * delay)
        if rated:
            add(model, "RateRule", Variable="S", Math=libsbml.parseL3Formula("0"))
        event = add(model, "Event", UseValuesFromTriggerTime=True)
        add(event, "Trigger", Math=libsbml.parseL3Formula("time >= 0.45"), InitialValue=True, Persistent=True)
        if delay:
            add(event, "Delay", Math=libsbml.parseL3Formula(str(delay)))
        for name, formula in assignments.items():
            add(event, "EventAssignment", Variable=name, Math=libsbml.parseL3Formula(formula))

    run = cf.simulate(cf.io.read_sbml(write(tmp_path, build=build)), {}, [0, 0.45 + delay + 1e-9])
    assert run["S"][-1, 0] == pytest.approx(expected, rel=1e-6)
