import keyword
import re
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from models import BACKENDS, chain, epidemic
from random_models import draw_model

import crnflow as cf


@pytest.mark.parametrize("backend", BACKENDS)
def test_source_depends_on_neither_graph_nor_values(backend):
    text = cf.source(chain(5), backend)
    assert text == cf.source(chain(50_000, cf.TimeSeries([0, 1], [0.1, 0.2])), backend)
    module = {}
    exec(text, module)
    assert all(callable(module[name]) for name in ("advance", "tangent", "adjoint"))


def test_no_name_of_the_generated_code_can_be_captured_by_a_user():
    words = {
        word for backend in BACKENDS for word in re.findall(r"\b[A-Za-z_]\w*", cf.source(epidemic(), backend))
    }
    names = sorted((words | set(keyword.kwlist) | {"β", "ﬁ", "fi", "_", "é", "e"}) - {"X"})
    for as_species in (True, False):
        model = cf.Model(nx.DiGraph([(0, 1)]))
        model.add_species("X")
        for number, name in enumerate(names):
            if as_species:
                model.add_species(name, initial=number)
            else:
                model.add_parameter(name, number)
        law = " + ".join(f"{name}[state]" if as_species else name for name in names)
        model.add_reaction("0 -> X[step]", law=f"{law} + X[state]")
        run, pullback = cf.adjoint(model, {}, [0, 1], dt=1, backend="numpy")
        assert run["X"][1, 1] == sum(range(len(names)))
        gradient = pullback({"X": 1})
        assert all(gradient[name] == 1 for name in names)
        assert cf.source(model).isascii()


def test_the_chain_opens_with_its_step_and_adjoint_within_fifty_lines():
    lines = cf.source(chain(), "numpy").splitlines()
    assert lines.index("    move = k * O[i] * F_j") < 15
    assert next(number for number, line in enumerate(lines) if line.startswith("def tangent")) < 50


@pytest.mark.parametrize("method", ["euler", "ssprk3"])
def test_the_module_gives_the_run_and_the_gradient_of_the_library(method):
    random, module = np.random.default_rng(0), {}
    model = chain(6, k := random.uniform(0.1, 0.4, 5))
    exec(cf.source(model, "numpy", method), module)
    graph, start, weights = (
        (np.arange(5), np.arange(1, 6), np.ones(6)),
        random.random(6),
        random.normal(size=6),
    )
    run = cf.simulate(model, {"O": start}, [0, 7], method, dt=0.5)
    np.testing.assert_allclose(module["advance"](start, k, *graph, 0.5, 14)[0], run["O"][1], rtol=1e-13)
    gradient = cf.adjoint(model, {"O": start}, [0, 0.5], dt=0.5)[1]({"O": [0 * weights, weights]})
    for found, key in zip(module["adjoint"](start, k, *graph, weights, 0.5), "Ok", strict=True):
        np.testing.assert_allclose(found, gradient[key], rtol=1e-13)


@pytest.mark.parametrize("seed", range(4))
def test_the_module_runs_by_itself_without_crnflow(seed):
    text = cf.source(draw_model(seed).model, "numpy")
    blocked = "import sys; sys.modules['crnflow'] = None\n"
    assert (
        "[["
        in subprocess.run(
            [sys.executable, "-c", blocked + text], capture_output=True, text=True, check=True
        ).stdout
    )


def test_the_compiled_step_can_be_read_and_is_a_vector_loop():
    assert "fmul <4 x double>" in cf.source(chain(), "llvm")
