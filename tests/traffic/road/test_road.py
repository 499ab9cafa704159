import numpy as np
import pytest
import sympy

import crnflow as cf
from crnflow import traffic

SCHEMES = ["trm", "lax-friedrichs", "godunov"]


def riemann_error(scheme, left, right, cells):
    x = (np.arange(cells) + 0.5) * 2 / cells - 1
    road = traffic.road(2, cells, max_speed=1, jam_density=1, scheme=scheme)
    run = cf.simulate(road, {"O": np.where(x < 0, left, right)}, [0, 0.5], "euler", dt=1 / cells)
    assert min(left, right) - 1e-12 <= run["O"].min() <= run["O"].max() <= max(left, right) + 1e-12
    shock = np.where(x / 0.5 < 1 - left - right, left, right)
    return np.abs(run["O"][-1] - (shock if left < right else np.clip((1 - x / 0.5) / 2, right, left))).mean()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("left", "right"), [(0.1, 0.6), (0.4, 1.0), (1.0, 0.0), (0.4, 0.1)])
def test_schemes_converge_to_exact_shocks_and_fans(scheme, left, right):
    coarse, fine = (riemann_error(scheme, left, right, cells) for cells in (200, 1600))
    assert fine < coarse / 3.5
    assert fine < 4e-3


@pytest.mark.parametrize("scheme", SCHEMES)
def test_one_step_is_the_published_formula(scheme):
    u, courant = np.random.default_rng(0).uniform(0, 1, 9), 0.4
    a, b = u, np.roll(u, -1)

    def f(u):
        return u * (1 - u)

    crossing = {
        "trm": courant * a * (1 - b),
        "lax-friedrichs": courant * (f(a) + f(b)) / 2 + (a - b) / 2,
        "godunov": courant * np.minimum(f(np.minimum(a, 0.5)), f(np.maximum(b, 0.5))),
    }[scheme]
    ring = traffic.road(450, 9, max_speed=20, jam_density=0.2, scheme=scheme, ends="ring")
    run = cf.simulate(ring, {"O": 0.2 * u}, [0, 1], "euler", dt=1)
    np.testing.assert_allclose(run["O"][1] / 0.2, u + np.roll(crossing, 1) - crossing)


def test_ends_behave_as_named():
    start = {"O": np.linspace(0.02, 0.1, 10)}

    def run(**ends):
        return cf.simulate(traffic.road(100, 10, np.full(9, 20.0), **ends), start, [0, 5], "euler")

    assert run(ends="fixed")["O"][1, [0, -1]].tolist() == [0.02, 0.1]
    assert run(upstream=cf.TimeSeries([0, 10], [0, 0.1]))["O"][:, 0].tolist() == [0, 0.05]
    assert np.diff(run(ends="closed").amount("O").sum(axis=1)) == pytest.approx(0, abs=1e-13)
    opened = run()
    assert opened["enter"][0] == pytest.approx(20 * 0.02 * (1 - 0.02 / 0.15))
    net = 5 * (opened[cf.Average("enter")] - opened[cf.Average("leave")]).item()
    assert np.diff(opened.amount("O").sum(axis=1)) == pytest.approx(net)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_step_beyond_the_crossing_time_and_an_overfull_road_are_refused(scheme):
    road = traffic.road(100, 10, 20, 0.15, scheme)
    with pytest.raises(cf.SimulationError, match=r"largest safe step is 0\.5"):
        cf.simulate(road, {"O": 0.05}, [0, 6], "euler", dt=0.6)
    with pytest.raises(cf.ModelError, match=r"above the jam_density of 0\.15"):
        cf.simulate(road, {"O": 0.2}, [0, 6], "euler")
    with pytest.raises(cf.ModelError, match="negative"):
        traffic.road(100, 10, -20, 0.15, scheme)


def test_the_trm_is_mass_action():
    road = traffic.road(30, 3, max_speed=20, jam_density=0.2, ends="closed")
    by_hand = cf.Model(road.graph)
    by_hand.add_species("O")
    by_hand.add_parameter("jam_density", 0.2)
    by_hand.add_free_space("F", "jam_density", ["O"])
    by_hand.add_parameter("max_speed", 20)
    by_hand.add_reaction("O[i] + F[j] -> F[i] + O[j]", "max_speed / jam_density", name="move")
    assert repr(road) == repr(by_hand)
    assert cf.rate_equations(road) == cf.rate_equations(by_hand)


def test_a_scheme_is_the_same_however_it_is_written():
    speed, capacity, wave = sympy.symbols("max_speed capacity wave_speed")
    density, space = sympy.IndexedBase("O")[sympy.Symbol("i")], sympy.IndexedBase("F")[sympy.Symbol("j")]
    demand = sympy.Piecewise((speed * density, speed * density < capacity), (capacity, True))
    schemes = [
        "ctm",
        traffic.Scheme(
            demand="min(max_speed*O[ i ], 1.e0*capacity)", supply="wave_speed * F[j]", triangular=True
        ),
        traffic.Scheme(sympy.Min(demand, wave * space), triangular=True),
    ]
    start = {"O": np.linspace(0.14, 0.01, 10)}
    runs = [
        cf.simulate(traffic.road(100, 10, 20, 0.15, scheme), start, [0, 5], "euler") for scheme in schemes
    ]
    for run in runs[1:]:
        np.testing.assert_allclose(run["O"], runs[0]["O"], rtol=1e-13)


@pytest.mark.parametrize("parts", [{}, {"supply": "F[j]"}, {"law": "O[i]", "constant": "1"}])
def test_a_scheme_needs_exactly_one_flow(parts):
    with pytest.raises(cf.ModelError, match="one of the three"):
        traffic.Scheme(**parts)


def test_a_misspelt_name_in_a_scheme_is_named():
    with pytest.raises(cf.ModelError, match="Did you mean 'max_speed'"):
        traffic.road(100, 10, scheme=traffic.Scheme("max_sped * O[i]"))
