"""Models that mix the features at random go down every path. Each agrees with a plain reference, or is refused by name.

CRNFLOW_MIXING_SEEDS=0:1000 runs other seeds than the usual ones.
"""

import collections
import functools
import os
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from mixed_models import DT, TIMES, declare, draw_mix
from mixed_reference import Reference
from refusals import listed_refusals_pass

import crnflow as cf
from crnflow.calibration import EnsembleFilter

SEEDS = range(*map(int, os.environ.get("CRNFLOW_MIXING_SEEDS", "0:24").split(":")))
METHODS = {"auto": {}, "euler": {"dt": DT}, "ssprk3": {"dt": DT}}
#: Fixed steps are the reference's own to rounding. With error control, the reference is the less accurate.
TOLERANCES = {"auto": 1e-5, "euler": 1e-9, "ssprk3": 1e-9}


class Case:
    def __init__(self, seed):
        self.seed, self.mix = seed, draw_mix(seed)
        self.model = declare(self.mix)
        self.reference = functools.cache(lambda method: Reference(self.mix, method))
        #: For the paths that do not try every method on every seed.
        self.method = list(METHODS)[seed % 3]

    def simulate(self, method, model=None, initial=None, times=TIMES, **options):
        return cf.simulate(model or self.model, initial, times, method, **METHODS[method], **options)

    def call(self, function, values, method, **options):
        initial, parameters = self.mix.arguments(values)
        return function(
            self.model, initial, TIMES, parameters=parameters, method=method, **METHODS[method], **options
        )

    def check(self, run, method, first=0, tolerance=None):
        """Compare all outputs, from the time ``first`` to the run's last."""
        reference, last = self.reference(method), first + len(run.times)
        close = functools.partial(assert_close, reference.keys, tolerance or TOLERANCES[method])
        close(table(run, reference.keys), reference.at[first:last])
        close(table(run, reference.keys, cf.Average), reference.average[first : last - 1])

    def check_firings(self, runs, method):
        fired = [(row.name.split("{")[0], row.node) for run in runs for row in run.events.itertuples()]
        expected = [(name, node) for _, name, node in self.reference(method).firings]
        assert collections.Counter((name.split("_")[0], node) for name, node in fired) == collections.Counter(
            expected
        )


def table(run, keys, read=str):
    """Times × keys. Parallel edges are added up."""
    columns = collections.defaultdict(float)
    for name in {name for name, *_ in keys}:
        values = run[read(name)]
        values = values.mean(axis=0) if run.runs else values
        for column, site in enumerate(run.sites(name)):
            by_label = enumerate(values[:, column].T) if values.ndim == 3 else [(None, values[:, column])]
            for label, numbers in by_label:
                columns[name, site, label] = columns[name, site, label] + numbers
    for key in columns.keys() - set(keys):  # such as the last label of a reaction to the next
        assert not columns[key].any(), key
    return np.column_stack([columns[key] for key in keys])


def assert_close(keys, tolerance, found, expected):
    wrong = ~(np.abs(found - expected) <= tolerance * (1 + np.abs(expected))).all(axis=0)
    column = wrong.argmax()
    assert not wrong.any(), f"{keys[column]} is {found[:, column]}, and not {expected[:, column]}"


@pytest.fixture(
    scope="module", params=[pytest.param(n, marks=pytest.mark.xdist_group(f"mix {n}")) for n in SEEDS]
)
def case(request):
    return Case(request.param)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_agrees_with_the_reference(case, method):
    run = case.simulate(method, backend="llvm")
    case.check(run, method)
    case.check_firings([run], method)


def test_the_interpreter_agrees_with_the_reference(case):
    coarse = {"rtol": 1e-6} if case.method == "auto" else {}
    run = case.simulate(case.method, backend="numpy", **coarse)
    case.check(run, case.method, tolerance=1e-3 if coarse else None)


def test_the_implicit_method_agrees_with_the_reference(case):
    """A fast species that nothing reads makes the model stiff, and leaves all else as it is."""
    model = case.model.copy()
    model.add_species("Z")
    model.add_reaction("Z -> 0", law="1e7 * (Z - 1 - t)")
    case.check(case.simulate("auto", model, rtol=1e-9), "auto")


def test_tangent_and_adjoint_agree_with_differences(case):
    method, values, random = case.method, case.mix.values, np.random.default_rng(case.seed)
    direction = {key: random.normal(size=np.shape(value)) for key, value in values.items()}
    keys = [*case.mix.outputs, *map(cf.Average, case.mix.outputs)]
    run, derivative = case.call(cf.tangent, values, method, direction=direction)
    case.check(run, method)

    tight = {"rtol": 1e-11} if method == "auto" else {}  # which is the default only for small models

    def differences(step):
        ahead, behind = (
            case.call(
                cf.simulate, {key: values[key] + size * direction[key] for key in values}, method, **tight
            )
            for size in (step, -step)
        )
        return {key: (ahead[key] - behind[key]) / (2 * step) for key in keys}

    # A long difference may pass a corner, and a short one shows the solver's error. One of them must agree.
    estimates = [differences(step) for step in ((1e-5, 1e-6) if method == "auto" else (1e-6, 1e-7))]
    for key in keys:
        errors = np.min([np.abs(estimate[key] - derivative[key]) for estimate in estimates], axis=0)
        assert (errors <= (1e-3 if method == "auto" else 1e-5) * (1 + np.abs(derivative[key]))).all(), key

    _, pullback = case.call(cf.adjoint, values, method)
    weights = {key: random.normal(size=run[key].shape) for key in keys}
    gradient = pullback(weights)
    assert {key: np.shape(gradient[key]) for key in values} == {key: np.shape(values[key]) for key in values}
    backward = sum(np.sum(gradient[key] * direction[key]) for key in values)
    forward = sum(np.sum(weights[key] * derivative[key]) for key in keys)
    tolerance = 1e-4 if method == "auto" else 1e-8
    assert backward == pytest.approx(forward, rel=tolerance, abs=tolerance)


@pytest.mark.parametrize("method", METHODS)
def test_a_run_in_two_pieces_is_one_run(case, method, tmp_path):
    """They meet at a time at which doses are given, and through a file for one of the methods."""
    first = case.simulate(method, times=TIMES[:3])
    if method == case.method:
        cf.io.save(first, tmp_path / "first.npz")
        first = cf.io.load(tmp_path / "first.npz")
    second = case.simulate(method, initial=first, times=TIMES[2:])
    case.check(second, method, first=2)
    case.check_firings([first, second], method)


def test_a_model_and_its_run_are_saved_and_pickled(case, tmp_path):
    def through_a_file(thing):
        cf.io.save(thing, tmp_path / "thing.npz")
        return cf.io.load(tmp_path / "thing.npz")

    for restored in (through_a_file, lambda thing: pickle.loads(pickle.dumps(thing))):
        run = restored(case.simulate(case.method, restored(case.model)))
        case.check(run, case.method)
        case.check_firings([run], case.method)


def test_its_sbml_means_the_same(case, tmp_path):
    reference, nodes = case.reference("auto"), list(case.mix.graph)
    with listed_refusals_pass(case.mix, "SBML"):
        cf.io.write_sbml(case.model, tmp_path / "model.xml")
        run = cf.simulate(cf.io.read_sbml(tmp_path / "model.xml"), None, TIMES)
        for key, expected in zip(reference.keys, reference.at.T, strict=True):
            name, node, label = key
            if name in case.mix.species:
                parts = [name, None if label is None else case.mix.labels[label], nodes.index(node)]
                found = run["_".join(str(part) for part in parts if part is not None)]
                assert_close([key], TOLERANCES["auto"], found, expected[:, None])


def test_a_filter_without_spread_or_readings_follows_the_run(case):
    method, reference = case.method, case.reference(case.method)
    follower = EnsembleFilter(case.model, spread={"p": 0.0}, members=2, method=method, **METHODS[method])
    states = [column for column, key in enumerate(reference.keys) if key[0] in case.mix.species]
    keys = [reference.keys[column] for column in states]
    for row, time in enumerate(TIMES[1:], 1):
        follower.update(time)
        means = [
            follower.mean(name)[case.model.sites(name).index(node), ... if label is None else label]
            for name, node, label in keys
        ]
        assert_close(keys, TOLERANCES[method], np.array([means]), reference.at[[row]][:, states])


def test_cases_of_a_sweep_are_single_runs_with_their_gradients(case, monkeypatch):
    """Every input differs between the cases, which are enough to go into vector lanes."""
    monkeypatch.setattr("crnflow.cases.loops.fixed_lanes._LEAST_WORK", 0)
    monkeypatch.setenv("CRNFLOW_THREADS", "1")
    method, values, random = case.method, case.mix.values, np.random.default_rng(case.seed)
    drawn = [
        values,
        *({key: value * random.uniform(0.97, 1) for key, value in values.items()} for _ in range(2)),
    ]
    drawn = [*drawn, *drawn]
    columns = {
        key: [({**initial, **others})[key] for initial, others in map(case.mix.arguments, drawn)]
        for key in values
    }
    runs = cf.sweep(case.model, None, TIMES, columns, method=method, **METHODS[method])
    case.check(runs[0], method)
    run, pullback = case.call(cf.adjoint, drawn[-1], method)
    weights = {
        key: random.normal(size=run[key].shape)
        for key in [*case.mix.outputs, *map(cf.Average, case.mix.outputs)]
    }
    for key in weights:
        np.testing.assert_allclose(runs[key][-1], run[key], rtol=1e-6, atol=1e-7)
    pulled, expected = runs.pullback(weights), pullback(weights)
    for key in values:
        np.testing.assert_allclose(pulled[key][-1].ravel(), np.ravel(expected[key]), rtol=1e-3, atol=1e-3)


def test_threads_give_what_calls_in_turn_give(case):
    """They share a model that has not run yet, and then one pullback."""
    model, method = declare(case.mix), case.method

    def work(p):
        run, pullback = cf.adjoint(model, None, TIMES, parameters={"p": p}, method=method, **METHODS[method])
        return run["A"], pullback({"A": 1.0})["B"], pullback

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(work, [0.3, 0.4, 0.5]))
        pulled = list(pool.map(together[0][2], [{"A": 1.0}, {"A": 2.0}, {"A": 4.0}]))
    for found, expected in zip(together, map(work, [0.3, 0.4, 0.5]), strict=True):
        np.testing.assert_array_equal(found[0], expected[0])
        np.testing.assert_array_equal(found[1], expected[1])
    for factor, gradient in zip([1, 2, 4], pulled, strict=True):
        np.testing.assert_allclose(gradient["B"], factor * together[0][1], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("method", "scale", "options", "tolerance"),
    [
        ("ssa", 10_000, {"runs": 2}, 0.04),
        ("tau-leap", 10**9, {"dt": 1e-3}, 0.01),
        ("langevin", 10**9, {"dt": 1e-3}, 0.01),
    ],
)
def test_large_counts_follow_the_reference(case, method, scale, options, tolerance):
    reference = case.reference("auto")
    with listed_refusals_pass(case.mix, "stochastic"):
        run = cf.simulate(declare(case.mix, scale), None, TIMES, method, seed=case.seed, **options)
        states = [column for column, key in enumerate(reference.keys) if key[0] in case.mix.species]
        keys, rows = [reference.keys[column] for column in states], times_clear_of_thresholds(case, method)
        found = table(run, keys)
        assert_close(keys, tolerance, found[rows], reference.at[rows][:, states])
        held = [column for column, (name, node, _) in enumerate(keys) if (name, node) in case.mix.clamps]
        np.testing.assert_allclose(found[:, held], reference.at[:, states][:, held], rtol=1e-12)
        assert all(run[name].min() >= 0 for name in case.mix.species)
        if method != "langevin":  # B takes part in a reaction at every node, which makes it a count
            assert not (run.amount("B") % 1).any()


def times_clear_of_thresholds(case, method):
    """Whether, up to each time, noise cannot have changed which events fired.

    Single firings take a count to and fro across a threshold, so for "ssa" none may have been near.
    """
    if "level" not in case.mix.values:
        return np.full(len(TIMES), True)
    margin = 0.06 if method == "ssa" else 0.005
    low, high = (
        case.simulate("auto", parameters={"level": case.mix.values["level"] + change})
        for change in (-margin, margin)
    )
    gaps = [
        np.abs(low[name] - high[name]).reshape(len(TIMES), -1).max(axis=1)
        for name in [*case.mix.species, "k"]
    ]
    if method == "ssa":
        # Noise also fires a condition that only turns false, or that starts beside its threshold.
        holds = np.array(
            [
                [conditions_on_levels(case, row, change) for change in (-margin, margin)]
                for row in range(len(TIMES))
            ]
        )
        gaps.append((TIMES > 0) & (holds != holds[0, 0]).any(axis=(1, 2)))
    return np.maximum.accumulate(np.max(gaps, axis=0)) < (1e-7 if method == "ssa" else 0.03)


def conditions_on_levels(case, row, change):
    """Whether each holds at each node at one of the times, with the levels changed."""
    run = case.simulate(
        "auto", times=TIMES[: row + 1], parameters={"level": case.mix.values["level"] + change}
    )
    names = tuple(name for name, (condition, *_) in case.mix.events.items() if "level" in condition)
    holds = [
        nodes
        for memory in run._whole_state().memories
        for name, nodes in memory.holds.items()
        if re.split("[_{]", name)[0] in names
    ]
    return np.concatenate([[], *holds]) > 0
