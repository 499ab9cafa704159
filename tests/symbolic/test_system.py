import networkx as nx
import pytest
import sympy
from models import chain, epidemic
from random_models import draw_model

import crnflow as cf


def test_two_cells_have_the_equations_of_the_textbook():
    density, k = sympy.IndexedBase("O"), sympy.IndexedBase("k")
    flow = k[0] * density[0] * (1 - density[1])
    first, second = cf.rate_equations(chain(2))
    assert sympy.expand(first.rhs + flow) == sympy.expand(second.rhs - flow) == 0


def test_a_well_mixed_model_has_plain_symbols_and_prints_as_latex():
    model = cf.Model()
    model.add_species("S", "I")
    model.add_parameter("beta", 1)
    model.add_reaction("S + I -> 2 I", "beta")
    s, i, beta = sympy.symbols("S I beta")
    assert cf.jacobian(model) == sympy.Matrix([[-beta * i, -beta * s], [beta * i, beta * s]])
    assert cf.jacobian(model, "parameters") == sympy.Matrix([-s * i, s * i])
    assert r"\frac{d}{d t} S &= - I S \beta" in cf.rate_equations(model)._repr_latex_()


@pytest.mark.parametrize("seed", [1, 2])
def test_the_jacobian_is_the_derivative_of_the_written_out_equations(seed):
    model = draw_model(seed).model
    nodes = model.nodes[:4]
    columns = [sympy.IndexedBase(name)[n] for name in ("O", "n") for n in range(len(model.nodes))]
    rates = sympy.Matrix([equation.rhs for equation in cf.rate_equations(model, nodes=nodes)])
    ours = cf.jacobian(model, ["O", "n"], nodes=nodes)
    symbols = sorted(rates.atoms(sympy.Indexed) | set(sympy.symbols("p s t")), key=str)
    numbers = {
        symbol: 0.3 + (0.37 * n) % 0.3 + 2 * ("room" in str(symbol)) for n, symbol in enumerate(symbols)
    }
    for column, symbol in enumerate(columns):
        if symbol in numbers:
            ahead, behind = (
                rates.xreplace(numbers | {symbol: numbers[symbol] + step}) for step in (1e-6, -1e-6)
            )
            assert (ours[:, column].xreplace(numbers) - (ahead - behind) / 2e-6).norm() < 1e-7
        else:
            assert not any(ours[:, column])


def test_transfers_are_divided_by_volume_and_a_clamp_has_no_rate():
    graph = nx.DiGraph([(0, 1)])
    graph.nodes[1]["volume"] = 4
    model = cf.Model(graph)
    model.add_species("A")
    model.add_reaction("A[i] -> A[j]", 2)
    model.clamp(0, A=1)
    assert cf.jacobian(model) == sympy.Matrix([[0, 0], [sympy.Rational(1, 2), 0]])


def test_a_large_graph_gets_one_general_equation_for_each_species():
    equations = cf.rate_equations(epidemic(30))
    assert str(equations).splitlines()[2] == "dR[n]/dt = gamma*I[n]"
    assert r"\sum" in sympy.latex(equations)
