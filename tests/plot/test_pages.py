"""The pages in Chromium, from files and with no network."""

import contextlib
import shutil

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from models import declared
from optional import require
from petab_problems import write_problem
from random_models import draw_model
from route_cases import roads
from scoring import quiet_estimate

import crnflow as cf
from crnflow.cli import main
from crnflow.cli._exhibits import EXHIBITS

pytestmark = pytest.mark.xdist_group("browser")
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


@pytest.fixture(scope="module")
def visit(peer):
    program = require(
        next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None),
        "Chromium",
    )
    with peer("playwright.sync_api").sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=QUIET)

        @contextlib.contextmanager
        def opened(path):
            """At the width of a phone. Fails on a console error, a request or anything too wide."""
            page, faults = browser.new_page(viewport={"width": 360, "height": 740}, offline=True), []
            page.on("pageerror", faults.append)
            page.on("console", lambda message: message.type == "error" and faults.append(message.text))
            page.on(
                "request",
                lambda request: (
                    request.url.startswith((path.as_uri(), "data:")) or faults.append(request.url)
                ),
            )
            page.goto(path.as_uri())
            yield page
            assert page.evaluate("document.documentElement.scrollWidth") <= 360
            assert faults == []
            page.close()

        yield opened
        browser.close()


def assert_matches_python(page, model, initial, parameters=None, frames=40):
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


@pytest.mark.parametrize("name", EXHIBITS)
def test_a_ready_page_matches_python_before_and_after_a_slider_moves(visit, tmp_path, name):
    with pytest.raises(SystemExit, match="0"):
        main(["explore", name, "--out", str(tmp_path), "--no-open"])
    exhibit = EXHIBITS[name]()
    first, value = next(iter(exhibit.model.parameters.items()))
    with visit(tmp_path / f"{name}.html") as page:
        assert_matches_python(page, exhibit.model, exhibit.initial)
        picture = page.evaluate("document.getElementById('diagram').toDataURL()")
        page.get_by_label(first).press("End")
        page.get_by_role("button", name="Reset").click()
        assert_matches_python(page, exhibit.model, exhibit.initial, {first: 2 * value})
        assert page.evaluate("document.getElementById('diagram').toDataURL()") != picture


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_a_random_model_matches_python(visit, tmp_path, seed):
    drawn = draw_model(seed)
    initial, parameters = drawn.arguments(drawn.values)
    with visit(cf.plot.explore(drawn.model, initial, tmp_path / "page.html", duration=1.5)) as page:
        assert_matches_python(page, drawn.model, initial)
        page.get_by_label("w (factor)").press("Home")
        page.get_by_role("button", name="Reset").click()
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
        page.get_by_label("var").press("End")
        assert_matches_python(page, model, {}, {"var": 1.0})


def test_a_page_works_by_keyboard_alone_and_says_when_it_leaves_its_bounds(visit, tmp_path):
    model = declared("A", {}, drain=0.001)
    model.add_reaction("A -> 0", law="drain")
    with visit(cf.plot.explore(model, {"A": 1}, tmp_path / "page.html", ranges={"drain": (0, 50)})) as page:

        def press(*keys):
            for key in keys:
                page.keyboard.press(key)

        press("Tab", "Enter")
        page.wait_for_function("simulation.frame > 2")
        press("Space")
        assert page.locator("#play").inner_text() == "Play"
        press("Tab", "Tab", "Enter")
        assert page.locator("#clock").inner_text() == "t = 0"
        press("Tab", "Tab", *["ArrowRight"] * 4)
        assert page.locator("output").inner_text() == "4.001"
        press(*["Shift+Tab"] * 3, "Enter")
        assert "A turned negative" in page.get_by_role("alert").inner_text()


def test_the_report_shows_all_its_pictures(visit, tmp_path):
    flow = 0.8 + 0.1 * np.sin(np.arange(36.0)).reshape(12, 3)
    state = quiet_estimate(
        cf.traffic.Detectors(30 * np.arange(12), [0, 400, 800], flow=flow, speed=0 * flow + 20)
    )
    cf.plot.report(state, tmp_path / "report.html")
    with visit(tmp_path / "report.html") as page:
        assert page.locator("h2").all_inner_texts()[:5] == [
            "Speed",
            "Travel time",
            "Delay",
            "Bottlenecks",
            "Stations",
        ]
        page.get_by_text("Each station's readings").click()
        assert (
            page.evaluate("[...document.images].map((image) => image.naturalWidth > 0 && image.alt > '')")
            == [True] * 11
        )
        assert page.get_by_role("row").count() == 4
        page.keyboard.press("End")
        page.wait_for_function("scrollY > 0")


def test_the_report_of_a_fit_shows_its_estimates_and_pictures(visit, tmp_path):
    name = "<img src=x onerror=alert(1)>$"
    file = write_problem(tmp_path, conditions=("much", name), measurements=("much", name))
    with pytest.raises(SystemExit, match="0"):
        main(
            ["fit", str(file.rename(tmp_path / "<b>.yaml")), "--starts", "4", "--out", str(tmp_path / "out")]
        )
    result = cf.io.load(tmp_path / "out/fit.npz")
    with visit(tmp_path / "out/report.html") as page:
        assert page.inner_text("h1") == "Fit of <b>.yaml"
        shown = page.locator("tr", has_text="scale").locator("td").all_inner_texts()
        assert [*map(float, shown)] == pytest.approx(
            result.confidence_intervals().loc["scale"].tolist(), rel=1e-4
        )
        assert page.evaluate("[...document.images].map(each => each.naturalWidth > 400)") == [True] * 3


def test_the_map_of_a_simulation_plays_and_shows_the_tables_values(visit, tmp_path, write):
    graph = roads((("<o>", "a"), 50, 2), ("ab", 100, 1), ("bd", 50, 0.4), ("ac", 150, 1), ("cd", 100, 1))
    links = "".join(
        f"{a},{b},{each['length']},72,{3600 * each['capacity']}\n" for a, b, each in graph.edges(data=True)
    )
    files = (
        write("from,to,length_m,speed_km_h,capacity_veh_h\n" + links, "roads.csv"),
        write("origin,destination,flow_veh_h\n<o>,d,2520\n", "od.csv"),
    )
    with pytest.raises(SystemExit, match="0"):
        main(
            [
                "simulate",
                str(files[0]),
                "--demand",
                str(files[1]),
                "--routing",
                "adaptive",
                "--scheme",
                "ctm",
                "--out",
                str(tmp_path / "out"),
            ]
        )
    last = pd.read_csv(tmp_path / "out" / "links.csv").groupby(["from", "to"]).last()
    assert last.flow_veh_h["a", "c"] == pytest.approx(1080, rel=0.02)
    assert pd.read_csv(tmp_path / "out" / "destinations.csv").departed.tolist() == [2520]
    with visit(tmp_path / "out" / "map.html") as page:
        page.wait_for_function("document.getElementById('clock').textContent != 'from 0 s'")
        page.get_by_role("button", name="Pause").click()
        page.get_by_label("Time").press("End")
        assert page.inner_text("#clock") == "from 3300 s"
        before = page.locator("#map").screenshot()
        page.select_option("#column", "flow (veh/h)")
        assert page.locator("#map").screenshot() != before
        x, y, to_x, to_y = page.evaluate("drawn[0]")
        page.locator("#map").click(position={"x": (x + to_x) / 2, "y": (y + to_y) / 2})
        assert page.inner_text("#link").startswith(
            "<o> → a: % of the free speed 100, speed (km/h) 72, flow (veh/h) 2520"
        )
