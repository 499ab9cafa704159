"""A prepared run, on its own and within JAX and PyTorch."""

from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest

import crnflow as cf

TIMES = np.linspace(0, 20, 5)


def towns():
    text = "infect: S + I -> 2 I, beta \n I -> R, gamma \n I[i] -> I[j], 0.05"
    return cf.Model.from_text(text, nx.path_graph(3), beta=0.4, gamma=0.1, S=0.99, I=0.01)


def infected(beta=0.4, start=0.01, **options):
    return cf.simulate(towns(), {"I": start}, TIMES, parameters={"beta": beta}, **options)["I"]


def slope(function, at):
    return (function(at + 1e-6) - function(at - 1e-6)) / 2e-6


@pytest.mark.parametrize("options", [{}, {"method": "euler"}, {"backend": "numpy", "rtol": 1e-5}])
def test_a_call_is_the_run_of_simulate(options):
    solve, ramp = cf.prepare(towns(), {}, TIMES, ["beta", "I"], **options), cf.TimeSeries([0, 9], [0.1, 0.5])
    for beta, start in [(0.7, 0.02), (1, [0.1, 0, 0]), (np.array([0.2]), {2: 0.1}), (ramp, 0.01)]:
        expected = infected(beta.item() if isinstance(beta, np.ndarray) else beta, start, **options)
        np.testing.assert_array_equal(solve(beta=beta, I=start)["I"], expected)
    np.testing.assert_array_equal(solve(0.7)["I"], infected(0.7, **options))
    np.testing.assert_array_equal(solve()["I"], infected(**options))
    np.testing.assert_array_equal(solve.sweep(beta=[0.4, 0.7])["I"][1], infected(0.7, **options))


def test_a_result_outlasts_later_calls_from_several_threads():
    solve, betas = cf.prepare(towns(), {}, TIMES, "beta"), np.linspace(0.1, 1, 200).tolist()
    with ThreadPoolExecutor(4) as pool:
        runs = list(pool.map(solve, betas))
    np.testing.assert_array_equal([run["I"] for run in runs], solve.sweep(betas)["I"])
    np.testing.assert_allclose(runs[0]["infect"], 0.1 * runs[0]["S"] * runs[0]["I"])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"gamma": 0.2}, "not among the inputs"),
        ({"beta": -0.2}, "negative"),
        ({"beta": np.nan}, "finite"),
        ({"I": [1, 2]}, "Wrong shape"),
        ({"I": -1.0}, "negative"),
    ],
)
def test_a_bad_value_is_refused_and_spoils_no_later_call(values, message):
    solve = cf.prepare(towns(), {}, TIMES, ["beta", "I"])
    with pytest.raises(cf.ModelError, match=message):
        solve(**values)
    np.testing.assert_array_equal(solve(beta=0.5)["I"], infected(0.5))


def test_stochastic_calls_differ_unless_a_seed_is_given():
    model = cf.Model.from_text("-> A, k", k=1000.0)
    free, seeded = (cf.prepare(model, {}, [0, 1], method="ssa", seed=seed) for seed in (None, 1))
    assert len({free(k=1e4)["A"][-1, 0] for _ in range(5)}) > 1
    assert len({seeded(k=1e4)["A"][-1, 0] for _ in range(5)}) == 1
    with pytest.raises(cf.ModelError, match="no gradient"):
        seeded.to_jax("A")


@pytest.mark.parametrize("options", [{}, {"method": "euler", "dt": 0.1}])
def test_the_pullback_agrees_with_finite_differences(options):
    start = np.array([0.02, 0.01, 0.03])
    _, pullback = cf.prepare(towns(), {}, TIMES, ["beta", "I"], **options).adjoint(0.5, start)
    pulled = pullback({"I": 1.0})
    assert pulled["beta"] == pytest.approx(slope(lambda beta: infected(beta, start, **options).sum(), 0.5))
    by_first = slope(lambda first: infected(0.5, [first, 0.01, 0.03], **options).sum(), 0.02)
    assert pulled["I"][0] == pytest.approx(by_first)


def expected_gradients(betas, options):
    return [slope(lambda beta: np.sum(infected(beta, **options) ** 2), beta) for beta in betas]


@pytest.mark.parametrize("options", [{}, {"method": "euler", "dt": 0.1}])
@pytest.mark.parametrize("double", [False, True])
def test_jax_differentiates_and_batches_a_run(options, double, peer):
    jax = peer("jax")
    function, betas = (
        cf.prepare(towns(), {}, TIMES, ["beta", "I"], **options).to_jax("I"),
        np.array([0.3, 0.6]),
    )
    with jax.enable_x64(double):

        def loss(beta):
            return (function(beta=beta) ** 2).sum()

        expected, rtol = expected_gradients(betas, options), 1e-6 if double else 1e-4
        np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(loss)))(betas), expected, rtol=rtol)
        np.testing.assert_allclose(jax.grad(loss)(betas), expected, rtol=rtol)
        np.testing.assert_allclose(jax.jit(function)(0.3), infected(0.3, **options), rtol=1e-6)
        jacobian = jax.jacrev(lambda start: function(I=start)[-1])(np.full(3, 0.01))
        by_first = slope(lambda first: infected(0.4, [first, 0.01, 0.01], **options)[-1], 0.01)
        np.testing.assert_allclose(jacobian[:, 0], by_first, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"method": "euler", "dt": 0.1}])
def test_pytorch_differentiates_and_batches_a_run(options, peer):
    torch = peer("torch")
    function = cf.prepare(towns(), {}, TIMES, ["beta", "I"], **options).to_torch("I", "infect")
    betas = torch.tensor([0.3, 0.6], dtype=torch.float64, requires_grad=True)
    start = torch.tensor([0.02, 0.01, 0.03], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(function, (betas, start), atol=1e-4)

    def loss(beta):
        return (function(beta=beta)[0] ** 2).sum()

    found = torch.func.vmap(torch.func.grad(loss))(betas.detach().float())
    assert found.dtype == torch.float32
    np.testing.assert_allclose(found, expected_gradients([0.3, 0.6], options), rtol=1e-4)


def test_a_case_that_fails_spoils_only_its_own_gradient(peer):
    torch = peer("torch")
    betas = torch.tensor([0.3, -1.0], dtype=torch.float64, requires_grad=True)
    with pytest.warns(UserWarning, match="1 of 2 cases failed"):
        (cf.prepare(towns(), {}, TIMES).to_torch("I")(beta=betas) ** 2).sum().backward()
    np.testing.assert_allclose(betas.grad, [*expected_gradients([0.3], {}), np.nan], rtol=1e-6)


def test_values_for_an_input_that_was_a_dict_mean_what_they_do_in_a_run():
    solve = cf.prepare(towns(), {"I": {2: 0.01}}, TIMES, ["I"])
    for start, meant in [(0.02, 0.02), ([0.1, 0.2, 0.3], [0.1, 0.2, 0.3]), ([0.05], {2: 0.05})]:
        np.testing.assert_array_equal(solve(I=start)["I"], infected(start=meant))
