"""The reports and maps in Chromium, from files and with no network."""

import lane_drop
import numpy as np
import pandas as pd
import pytest
from petab_problems import write_problem
from route_cases import roads
from scoring import quiet_estimate

import crnflow as cf
from crnflow.cli import main

pytestmark = pytest.mark.xdist_group("browser")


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


def test_the_pages_of_a_corridor_and_a_forecast_show_their_pictures_and_keep_names_as_text(
    visit, tmp_path, write
):
    file = write(lane_drop.detectors().select(slice(5, None), slice(60)).to_pandas(), "<b>.csv")
    for command, name in (("corridor", "report.html"), ("forecast", "forecast.html")):
        with pytest.raises(SystemExit, match="0"):
            main([command, str(file), "--out", str(tmp_path / command)])
        with visit(tmp_path / command / name) as page:
            assert page.inner_text("h1") == f"{command.title()}: <b>.csv"
            assert page.evaluate("[...document.images].map(each => each.naturalWidth > 400)") == [True] * 3
