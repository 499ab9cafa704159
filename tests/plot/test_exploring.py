"""The pages on which a model runs, in Chromium."""

import networkx as nx
import numpy as np
import pytest
from models import declared
from random_models import draw_model

import crnflow as cf
from crnflow.cli import main
from crnflow.cli._exhibits import EXHIBITS

pytestmark = pytest.mark.xdist_group("browser")


@pytest.fixture(scope="module")
def pages(tmp_path_factory):
    with pytest.raises(SystemExit, match="0"):
        main(["explore", "--out", str(folder := tmp_path_factory.mktemp("pages")), "--no-open"])
    return folder


def assert_matches_python(page, model, initial, parameters=None, frames=40, reset=True):
    page.evaluate("setPlaying(false)")
    if reset:
        page.get_by_role("button", name="Reset").click()
    page.evaluate(f"for (let frame = 0; frame < {frames}; frame++) document.getElementById('step').click()")
    time, dt, state = page.evaluate("[simulation.time, simulation.dt, Array.from(simulation.state)]")
    run = cf.simulate(
        model,
        initial,
        np.linspace(0, time, frames + 1),
        "euler",
        dt=dt,
        parameters=parameters,
        backend="numpy",
    )
    expected = np.concatenate([run[name][-1] for name in model.species])
    assert np.abs(expected - np.concatenate([run[name][0] for name in model.species])).max() > 1e-3
    np.testing.assert_allclose(state, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", [each for each in EXHIBITS if each != "calibration"])
def test_a_ready_page_opens_alive_and_matches_python_with_each_slider_moved(visit, pages, name):
    exhibit, moved = EXHIBITS[name](), {}
    with visit(pages / f"{name}.html") as page:
        page.wait_for_function("simulation.frame > 301 && simulation.history.length == 301")
        assert page.locator(".formula mfrac").count() > 0
        assert "\\" not in page.inner_text("main")
        picture = page.evaluate("[...document.querySelectorAll('canvas')].map((each) => each.toDataURL())")
        for key, ((low, high), label, *_) in exhibit.sliders.items():
            page.get_by_label(label, exact=True).press("ArrowRight")
            moved[key] = exhibit.model.parameters[key] + (high - low) / 50
        assert_matches_python(page, exhibit.model, exhibit.initial, moved)
        assert (
            page.evaluate("[...document.querySelectorAll('canvas')].map((each) => each.toDataURL())")
            != picture
        )


def test_the_index_leads_through_the_pages_in_order(visit, pages):
    with visit(pages / "index.html") as page:
        assert page.evaluate("[...document.links].map((each) => each.getAttribute('href'))") == [
            f"{each}.html" for each in EXHIBITS
        ]
    with visit(pages / "merge.html") as page:
        assert page.locator("nav a").all_inner_texts() == ["← A lane drop", "All pages", "Calibration →"]


def test_with_reduced_motion_a_page_is_filled_but_waits(visit, pages):
    with visit(pages / "red-light.html", motion="reduce") as page:
        page.wait_for_timeout(200)
        assert (page.evaluate("simulation.frame"), page.inner_text("#play")) == (300, "Play")


def test_a_closed_lane_matches_python_and_travels_in_the_link(visit, pages):
    exhibit = EXHIBITS["lane-drop"]()
    changed = {"open": np.where(np.arange(64) == 10, 0.5, 1), "inflow": 1.5}
    with visit(pages / "lane-drop.html", motion="reduce") as page:
        page.get_by_label("Click to").select_option("close a lane")
        for node in (20, 10, 20):
            x, y = page.evaluate(f"points[{node}]")
            page.locator("#vehicles").click(position={"x": x, "y": y})
        page.get_by_label("Inflow").press("End")
        assert page.locator("output").all_inner_texts() == ["54 km/h", "5400 veh/h"]
        assert_matches_python(page, exhibit.model, exhibit.initial, changed)
        page.get_by_role("button", name="Copy a link").click()
        link = page.get_by_label("The link").input_value()
    assert link.endswith("#inflow=1.5&open=10")
    with visit(pages / "lane-drop.html", link[link.index("#") :] + "&max_speed=junk&open=999") as page:
        assert_matches_python(page, exhibit.model, exhibit.initial, changed)


@pytest.mark.parametrize(("name", "nodes"), [("ring-road", [33]), ("three-schemes", [33, 97, 161])])
def test_a_car_that_is_braked_by_keyboard_stands_for_eight_seconds(visit, pages, name, nodes):
    exhibit = EXHIBITS[name]()
    braked = np.ones((2, len(exhibit.model.nodes)))
    braked[0, nodes] = 0
    with visit(pages / f"{name}.html", motion="reduce") as page:
        page.get_by_role("button", name="Reset").click()
        page.locator("#graph").press("ArrowRight")
        page.keyboard.press("Enter")
        pace = cf.TimeSeries([0, 8], braked, "step")
        assert_matches_python(page, exhibit.model, exhibit.initial, {"pace": pace}, reset=False)


def test_single_vehicles_on_a_ring_hop_as_the_exclusion_process(visit, tmp_path):
    """With n vehicles in L places, they make k n (L - n) / (L - 1) hops in unit time."""
    ring = cf.traffic.road(75, 10, max_speed=7.5, jam_density=1 / 7.5, ends="ring")
    with visit(
        cf.plot.explore(ring, {"O": 0.4 / 7.5}, tmp_path / "page.html", duration=300), motion="reduce"
    ) as page:
        hops, cars = page.evaluate(
            """() => {
              let [hops, seed] = [0, 1];
              Math.random = () => (seed = (seed * 48271) % 2147483647) / 2147483647;
              vehicles.put = (...given) => (hops++, Vehicles.prototype.put.apply(vehicles, given));
              for (let frame = 0; frame < 4000; frame++) vehicles.advance();
              return [hops, vehicles.cells.flat().filter(Boolean).length];
            }"""
        )
        assert (hops / 4000, cars) == (pytest.approx(4 * 6 / 9, rel=0.04), 4)
        assert page.evaluate("outflows(simulation, simulation.state)") == pytest.approx([0.4 * 0.6] * 10)


@pytest.mark.parametrize("motion", ["reduce", "no-preference"])
def test_the_calibration_page_has_pythons_gradient_and_finds_the_speed(visit, pages, motion):
    exhibit = EXHIBITS["calibration"]()
    detector = exhibit.parts["detector"]
    with visit(pages / "calibration.html", motion=motion) as page:
        page.get_by_label("Top speed").press("End")
        dt, tried = page.evaluate("[simulation.dt, tries.at(-1)]")
        times = np.r_[0, detector["frames"]] / 5
        run, pullback = cf.adjoint(
            exhibit.model, exhibit.initial, times, dt=dt, parameters={"max_speed": 30.0}
        )
        errors = np.zeros_like(run["O"])
        errors[1:, detector["node"]] = 1000 * (run["O"][1:, detector["node"]] - detector["values"])
        expected = [(errors**2).sum() / 60, pullback({"O": 2000 * errors / 60})["max_speed"]]
        assert [tried["misfit"], tried["slope"]] == pytest.approx(expected, rel=1e-9)
        page.get_by_role("button", name="Let the adjoint").click()
        page.wait_for_function("Math.abs(tries.at(-1).value - 17) < 0.2 && Math.abs(tries.at(-1).slope) < 1")


def test_braess_shortcut_costs_everyone_a_quarter_of_an_hour(visit, pages):
    with visit(pages / "braess.html", motion="reduce") as page:
        assert page.evaluate("[means[0], means.at(-1)]") == pytest.approx([65, 80], abs=0.2)
        page.get_by_role("button", name="Close the shortcut").click()
        page.evaluate("for (let frame = 0; frame < 300; frame++) advance(); show()")
        assert page.inner_text("#totals").endswith("takes 65.0 minutes.")


def test_another_species_can_be_shown(visit, pages):
    with visit(pages / "epidemic.html", motion="reduce") as page:
        page.get_by_label("Show").select_option("R")
        assert page.inner_text("#low") == "R = 0"


def test_a_click_needs_a_parameter_on_nodes(tmp_path):
    with pytest.raises(cf.ModelError, match="needs a parameter on nodes"):
        cf.plot.explore(
            cf.traffic.road(100, 5), {}, tmp_path / "page.html", clicks={"brake": ("max_speed", 0, 5)}
        )


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_a_random_model_matches_python(visit, tmp_path, seed):
    drawn = draw_model(seed)
    initial, parameters = drawn.arguments(drawn.values)
    with visit(cf.plot.explore(drawn.model, initial, tmp_path / "page.html", duration=1.5)) as page:
        assert_matches_python(page, drawn.model, initial)
        page.get_by_label("w (factor)").press("Home")
        assert_matches_python(page, drawn.model, initial, {"w": 0 * parameters["w"].values[0]})


def test_names_stay_text_and_initial_values_follow_their_sliders(visit, tmp_path):
    model = cf.Model(nx.empty_graph(["</script><b>"]))
    for name in ("var", "Math", "β"):
        model.add_parameter(name, 0.5)
    model.add_species("new", initial="4 * var")
    model.add_species("this")
    model.add_reaction("new -> this", law="Math * new * exp(-this^2) * (-new^2 + 20) * β / factorial(3 + t)")
    model.clamp("</script><b>", this=0.2)
    with visit(cf.plot.explore(model, {}, tmp_path / "page.html", duration=2, title="<img src=x>")) as page:
        assert page.get_by_role("heading", level=1).inner_text() == "<img src=x>"
        page.get_by_label("var", exact=True).press("End")
        assert_matches_python(page, model, {}, {"var": 1.0})


def test_a_page_works_by_keyboard_alone_and_says_when_it_leaves_its_bounds(visit, tmp_path):
    model = declared("A", {}, drain=0.001)
    model.add_reaction("A -> 0", law="drain")
    with visit(
        cf.plot.explore(model, {"A": 1}, tmp_path / "page.html", ranges={"drain": (0, 50)}), motion="reduce"
    ) as page:

        def press(*keys):
            for key in keys:
                page.keyboard.press(key)

        press("Tab", "Enter")
        page.wait_for_function("simulation.frame > 302")
        press("Space")
        assert page.locator("#play").inner_text() == "Play"
        press("Tab", "Tab", "Enter")
        assert page.locator("#clock").inner_text() == "t = 0"
        press("Tab", *["ArrowRight"] * 4)
        assert page.locator("output").inner_text() == "4.001"
        press(*["Shift+Tab"] * 2, "Enter")
        assert "A turned negative" in page.get_by_role("alert").inner_text()


def test_doses_and_events_are_refused_by_name_and_an_infusion_runs(visit, tmp_path):
    model = cf.Model.from_text("A -> , k", k=0.5)
    model.add_dose("A", 2, at=0.1, duration=0.1)
    with visit(cf.plot.explore(model, {}, tmp_path / "page.html", duration=3)) as page:
        assert_matches_python(page, model, {})
    model.add_dose("A", 2, at=1, name="tablet")
    with pytest.raises(cf.ModelError, match="cannot run doses and events, such as 'tablet'"):
        cf.plot.explore(model, {}, tmp_path / "page.html")


def test_a_page_runs_reductions_and_a_species_at_some_nodes(visit, tmp_path):
    model = cf.Model.from_text("A[i] -> A[j], k", nx.path_graph(4, nx.DiGraph), k=0.5)
    model.add_species("queue", where=[3, 1], initial=[5.0, 7])
    model.add_reduction("behind", "k * A[i]")
    model.add_reduction("worst", "behind[j]", into="i", how="max", default=0.3)
    model.add_reaction("queue -> A", "behind + worst")
    with visit(cf.plot.explore(model, {"A": 1}, tmp_path / "page.html", duration=3), motion="reduce") as page:
        page.get_by_label("k", exact=True).press("End")
        dt, shown = page.evaluate(
            "fill(), [simulation.dt, [0, 1].map((n) => Array.from(simulation.present(n)))]"
        )
        run = cf.simulate(model, {"A": 1}, [0, 3], "euler", dt, parameters={"k": 1.0})
        queue = run["queue"][-1]
        np.testing.assert_allclose(shown, [run["A"][-1], [np.nan, queue[1], np.nan, queue[0]]], rtol=1e-9)
        page.get_by_role("button", name="Reset").click()
        assert page.inner_text("#totals") == "In all: A 4, queue 12"
        assert "max" in page.inner_text("main")
