import numpy as np
import pytest
from models import BACKENDS, decay, declared, robertson
from random_models import TIMES, draw_model

import crnflow as cf


@pytest.mark.parametrize("backend", BACKENDS)
def test_robertsons_stiff_problem_has_its_published_values(backend):
    run = cf.simulate(robertson(), {"A": 1}, [0, 40, 1e5, 1e11], backend=backend)
    found = np.hstack([run[name] for name in "ABC"])
    np.testing.assert_allclose(found[1], [0.7158270687, 9.185534764e-6, 0.2841637457], rtol=1e-8)
    np.testing.assert_allclose(found[2], [1.78659211e-2, 7.27475147e-8, 0.982134006], rtol=1e-7)
    np.testing.assert_allclose(found[3, 0], 2.083340149701255e-8, rtol=1e-4)


@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e20])
def test_the_accuracy_does_not_depend_on_the_unit(unit):
    model = declared("A B", {"A -> B": 1.0, "B -> 0": 2.0})
    times = np.arange(6.0)
    run = cf.simulate(model, {"A": unit}, times)
    np.testing.assert_allclose(run["B"][:, 0] / unit, np.exp(-times) - np.exp(-2 * times), rtol=1e-8)


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("pulse", 0.5),
        ("spike", 0.25),
        ("where(t > 400, where(t < 400.0005, 1000, 0), 0)", 0.5),
        ("where(t - 24 * floor(t / 24) < 0.001, 1000, 0)", 42.0),
    ],
)
def test_no_step_passes_over_a_short_pulse(law, expected):
    model = cf.Model()
    model.add_species("A")
    model.add_parameter("pulse", cf.TimeSeries([0, 400, 400.0005], [0, 1000, 0], "step"))
    model.add_parameter("spike", cf.TimeSeries([400, 400.00025, 400.0005], [0, 1000, 0]))
    model.add_reaction("0 -> A", law=law)
    assert cf.simulate(model, {}, [0, 1000])["A"][-1, 0] == pytest.approx(expected, rel=1e-7)


# Models without the law that jumps, at which fixed steps are only of first order.
SEEDS = [seed for seed in range(20) if "r4" not in draw_model(seed).reactions][:5]


@pytest.mark.parametrize(("backend", "seed"), [*(("numba", seed) for seed in SEEDS), ("numpy", SEEDS[0])])
def test_random_models_agree_with_fine_fixed_steps_and_so_do_their_tangents(backend, seed):
    drawn, random = draw_model(seed), np.random.default_rng(seed)
    initial, parameters = drawn.arguments(drawn.values)
    direction = {key: random.normal(size=np.shape(value)) for key, value in drawn.values.items()}
    arguments = drawn.model, initial, TIMES, direction
    ours = cf.tangent(*arguments, parameters=parameters, method="auto", backend=backend)
    stepped = cf.tangent(*arguments, parameters=parameters, method="ssprk3", dt=0.002)
    names = [*"ABCOF", *drawn.reactions]
    for key in [*names, *map(cf.Average, names)]:
        np.testing.assert_allclose(ours[0][key], stepped[0][key], atol=2e-5, err_msg=str(key))
        # A min or an abs turns within a step, where a fixed-step tangent is only of first order.
        np.testing.assert_allclose(ours[1][key], stepped[1][key], atol=0.03, err_msg=str(key))


def test_a_tangent_sees_a_threshold_move():
    model = cf.Model()
    model.add_species("A", "B")
    model.add_parameter("k", 2.0)
    model.add_reaction("0 -> A", "k")
    model.add_reaction("0 -> B", law="where(A > 1, 3, 0)")
    run, derivative = cf.tangent(model, {}, [0, 1], {"k": 1}, method="auto")
    assert (run["B"][-1, 0], derivative["B"][-1, 0]) == pytest.approx((1.5, 3 / 4), rel=1e-4)


def test_sensitivities_have_their_closed_form():
    times = np.linspace(0, 4, 5)
    _, derivative = cf.tangent(decay(1e-6), {"A": 3}, 1e6 * times, {"k": 1.0}, method="auto")
    np.testing.assert_allclose(derivative["A"][:, 0], -3e6 * times * np.exp(-times), rtol=1e-8)
    np.testing.assert_allclose(derivative["loss"][:, 0], 3 * (1 - times) * np.exp(-times), atol=1e-8)


def test_a_run_that_blows_up_or_turns_negative_is_named():
    with pytest.raises(cf.SimulationError, match=r"At time (0\.99|1\b).*'A' is .* node 0"):
        cf.simulate(declared("A", {"2 A -> 3 A": 1.0}), {"A": 1}, [0, 2])
    for signed in (False, True):
        model = cf.Model()
        model.add_species("A", initial=1, signed=signed)
        model.add_reaction("A -> 0", law=1)
        if signed:
            assert cf.simulate(model, {}, [0, 3])["A"][-1, 0] == pytest.approx(-2)
        else:
            with pytest.raises(cf.SimulationError, match="By time 3, species 'A' is negative"):
                cf.simulate(model, {}, [0, 3])


def test_an_option_of_another_method_is_refused():
    with pytest.raises(cf.ModelError, match="'euler' takes no rtol"):
        cf.simulate(decay(), {}, [0, 1], "euler", rtol=1e-3)
    with pytest.raises(cf.ModelError, match="'auto' takes no seed"):
        cf.simulate(decay(), {}, [0, 1], seed=1)


def test_a_law_that_reads_the_step_takes_euler_steps():
    road = cf.traffic.road(100, 10, max_speed=10, jam_density=0.1, scheme="lax-friedrichs")
    assert cf.simulate(road, {"O": 0.05}, [0, 1]).method == "euler"


@pytest.mark.parametrize("method", ["auto", "ssprk3"])
def test_sizes_expressions_and_initial_formulas_are_solved_and_differentiated(method):
    model = cf.Model()
    for name, value in {"cell": 4.0, "nucleus": 0.5, "dose": 6.0}.items():
        model.add_parameter(name, value)
    model.add_species("A", initial="dose / cell", size="cell")
    model.add_species("B", size="nucleus")
    model.add_expression("signal", "B * nucleus")
    model.add_reaction("A -> B", 2.0)
    options = {"dt": 0.002, "method": method, "parameters": {"dose": 8.0}}
    run, derivative = cf.tangent(model, {}, [0, 1], {"cell": 1.0, "dose": 2.0}, **options)
    left, slope = np.exp(-2 / 4), 2 * (1 - np.exp(-0.5)) - 8 * np.exp(-0.5) * 2 / 16
    assert (run.amount("A")[-1, 0], run["signal"][-1, 0]) == pytest.approx((8 * left, 8 * (1 - left)))
    assert (derivative["signal"][-1, 0], derivative.amount("A")[-1, 0]) == pytest.approx((slope, 2 - slope))
    assert run["cell"].tolist() == [[4.0], [4.0]]
    if method == "ssprk3":
        gradient = cf.adjoint(model, {}, [0, 1], **options)[1]({"signal": [0, 1]})
        assert gradient["cell"] + 2 * gradient["dose"] == pytest.approx(slope)
