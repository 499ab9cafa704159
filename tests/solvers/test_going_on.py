"""Going on from a run gives what one run would have."""

import pickle

import networkx as nx
import numpy as np
import pytest

import crnflow as cf


def eventful():
    model = cf.Model.from_text(
        "-> A, k \n B -> , 0.1 \n A[i] -> A[j], 0.2", nx.path_graph(2), k=1.0, A=[0.0, 0.4]
    )
    model.add_dose("B", 1, at=[0, 1, 2], node=0)
    model.add_event("A > 0.5", {"B": "B + A"}, delay=1.2, values_at_trigger=True)
    model.add_event("A >= 0", {"B": "B + 2"}, at_start=True)
    model.add_event("A > 0.8", {"k": "k / 2"})
    return model


def through_a_file(run, folder):
    cf.io.save(run, folder / "run.npz")
    return cf.io.load(folder / "run.npz")


@pytest.mark.parametrize(
    "keep", [lambda run, _: run, lambda run, _: pickle.loads(pickle.dumps(run)), through_a_file]
)
@pytest.mark.parametrize("options", [{}, {"method": "euler", "dt": 0.05}, {"method": "ssprk3", "dt": 0.05}])
@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.filterwarnings("ignore:'k' goes on from")
def test_three_pieces_equal_one_run(options, keep, repeats, tmp_path):
    model, given = eventful(), {"parameters": {"k": 1.1}}
    whole = cf.simulate(model, {}, [0, 1, 1.5, 3], **options, **given)
    run, firings = cf.simulate(model, {}, [0, 1], **options, **given), []
    for end in (1.5, 3):
        firings += run.events.name.tolist()
        run = cf.simulate(
            model, keep(run, tmp_path), [run.times[-1], end], **options, **(given if repeats else {})
        )
    for name in ("A", "B", "k"):
        np.testing.assert_allclose(run[name][-1], whole[name][-1], rtol=1e-8)
    assert firings + run.events.name.tolist() == whole.events.name.tolist()


def test_parameters_of_the_run_still_hold_unless_others_are_given():
    model = cf.Model.from_text("-> A, k", k=1.0)
    first = cf.simulate(model, {}, [0, 1], parameters={"k": 3})
    assert cf.simulate(model, first, [1, 2])["A"][-1] == pytest.approx(6)
    assert cf.simulate(model, first, [1, 2], parameters={"k": 1})["A"][-1] == pytest.approx(4)
    assert [run["A"][-1, 0] for run in cf.sweep(model, first, [1, 2], [{}, {"A": 0}])] == pytest.approx(
        [6, 3]
    )


def test_a_dose_that_is_added_at_the_end_of_a_run_is_given():
    model = eventful()
    first, more = cf.simulate(model, {}, [0, 1]), model.copy()
    more.add_dose("B", 5, at=[1], node=1)
    np.testing.assert_allclose(cf.simulate(more, first, [1, 2])["B"][0], first["B"][-1] + [0, 5])


@pytest.mark.parametrize("options", [{"method": "auto"}, {"method": "euler", "dt": 0.03}])
def test_derivatives_go_on_from_a_run(options):
    model = eventful()
    first = cf.simulate(model, {}, [0, 0.7], **options)
    k = first["k"][-1]

    def loss(change):
        return cf.simulate(model, first, [0.7, 3], parameters={"k": k + change}, **options)["B"][-1].sum()

    expected = (loss(1e-6) - loss(-1e-6)) / 2e-6
    gradient = cf.adjoint(model, first, [0.7, 3], **options)[1]({"B": [[0], [1]]})
    assert gradient["k"].sum() == pytest.approx(expected, rel=1e-4, abs=1e-8)
    moved = cf.tangent(model, first, [0.7, 3], {"k": 1.0}, **options)[1]
    assert moved["B"][-1].sum() == pytest.approx(expected, rel=1e-4, abs=1e-8)


@pytest.mark.parametrize("method", ["ssa", "tau-leap"])
def test_each_run_of_an_ensemble_goes_on_from_its_own_end_with_new_random_numbers(method):
    model = cf.Model.from_text("-> A, 10 \n B -> , 0")
    model.add_event("A > 9.5", {"B": "B + 1"}, delay=1)
    first = cf.simulate(model, {}, [0, 1], method, seed=1, runs=400)
    later = cf.simulate(model, first, [1, 6], method, seed=1)
    np.testing.assert_array_equal(later["A"][:, 0], first["A"][:, -1])
    assert (later["B"][:, -1] == 1).all()
    second = cf.simulate(model, first, [1, 2], method, seed=1)["A"]
    assert abs(np.corrcoef(second[:, 0, 0], np.diff(second[:, :, 0]).ravel())[0, 1]) < 0.2


def test_a_run_goes_on_only_from_its_own_time_and_nodes():
    run = cf.simulate(eventful(), {}, [0, 1])
    with pytest.raises(cf.ModelError, match="ended at time 1, so the times must begin there"):
        cf.simulate(eventful(), run, [0, 2])
    with pytest.raises(cf.ModelError, match="other nodes"):
        cf.simulate(cf.Model.from_text("A -> B, 1"), run, [1, 2])


def test_bare_values_from_a_run_are_taken_with_their_rounding_and_warn_of_what_they_lack():
    model = cf.Model.from_text("A -> B, 5 \n B -> C, 1e4", A=1)
    assert cf.simulate(model, {"A": -1.5e-17, "C": 1}, [50, 60])["C"][-1] == pytest.approx(1)
    run = cf.simulate(eventful(), {}, [0, 1])
    with pytest.warns(UserWarning, match="'dose 1' is given at time 1, perhaps again; 'k' is back at"):
        cf.simulate(eventful(), {name: run[name][-1] for name in "AB"}, [1, 2])


def test_the_default_derivative_is_that_of_the_default_run():
    model = cf.Model.from_text("A -> 2 A, k", k=1.0, A=1.0)
    assert cf.adjoint(model, {}, [0, 5])[1]({"A": [[0], [1]]})["k"] == pytest.approx(5 * np.exp(5), rel=1e-7)
    assert cf.tangent(model, {}, [0, 5], {"k": 1})[1]["A"][-1] == pytest.approx(5 * np.exp(5), rel=1e-7)
    assert cf.adjoint(model, {}, [0, 5], dt=1, backend="llvm")[0].method == "euler"


def lockdown():
    model = cf.Model.from_text("-> A, k", k=1.0)
    model.add_event("A > 1", {"k": 0})
    return model


@pytest.mark.parametrize("keep", [lambda run, _: run, through_a_file])
def test_a_parameter_that_an_event_set_can_be_set_back(keep, tmp_path):
    first = keep(cf.simulate(lockdown(), {}, [0, 2]), tmp_path)
    assert cf.simulate(lockdown(), first, [2, 5], parameters={"k": 1.0})["A"][-1] == pytest.approx(4)


def test_repeating_the_first_value_of_such_a_parameter_warns_with_a_cure_that_works():
    model = lockdown()
    first = cf.simulate(model, {}, [0, 2], parameters={"k": 2})
    with pytest.warns(UserWarning, match="add_event\\('t >= 2', {'k': ...}, at_start=True"):
        assert cf.simulate(model, first, [2, 5], parameters={"k": 2})["A"][-1] == pytest.approx(1)
    model.add_event("t >= 2", {"k": 2}, at_start=True)
    assert cf.simulate(model, first, [2, 5])["A"][-1] == pytest.approx(7)
