"""Each function's value and slope on each back end, against SymPy's."""

import networkx as nx
import numpy as np
import pytest
import sympy
from models import BACKENDS

import crnflow as cf
from crnflow.model import UNARY

LAWS = [
    *(f"{name}({'1 + ' * (name == 'acosh')}k * A)" for name in UNARY if name not in ("floor", "ceil", "factorial")),
    "A^k", "k^A", "A^-3 / k", "A^2.5 - k^7", "min(A, k, 0.45)", "max(A, k)", "abs(A - k)", "where(A > k, A^2, k / A)",
]  # fmt: skip


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("nodes", [1, 7])
def test_every_function_has_sympys_value_and_slopes(backend, nodes):
    model, start = cf.Model(nx.empty_graph(nodes)), np.linspace(0.3, 0.9, nodes)
    model.add_species("A")
    model.add_parameter("k", 0.55)
    for number, law in enumerate(LAWS):
        model.add_expression(f"e{number}", law)
    run, derivative = cf.tangent(model, {"A": start}, [0], {"A": 1.0, "k": 0.1}, dt=1, backend=backend)
    a, k = sympy.symbols("A k", real=True)
    names = {
        "A": a,
        "k": k,
        "log10": lambda x: sympy.log(x, 10),
        "where": lambda c, x, y: sympy.Piecewise((x, c), (y, True)),
    }
    for number, law in enumerate(LAWS):
        exact = sympy.sympify(law, names)
        for found, expected in ((run, exact), (derivative, exact.diff(a) + 0.1 * exact.diff(k))):
            values = [float(expected.subs({a: each, k: 0.55})) for each in start]
            np.testing.assert_allclose(found[f"e{number}"][0], values, rtol=1e-12, err_msg=law)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_branch_that_is_not_taken_leaves_the_gradient_finite(backend):
    model = cf.Model()
    model.add_species("A", "B", signed=True)
    model.add_reaction("0 -> B", law="where(A > 0, sqrt(A), 3 * A)")
    assert cf.adjoint(model, {"A": -1}, [0, 1], dt=1, backend=backend)[1]({"B": [0, 1]})["A"] == 3
