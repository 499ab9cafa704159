import contextlib
import math

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import crnflow as cf


def model_with(law, **parameters):
    model = cf.Model()
    model.add_species("x")
    for name, value in parameters.items():
        model.add_parameter(name, value)
    model.add_reaction("0 -> x", law=law, name="r")
    return model


def value_of(law, **parameters):
    return cf.simulate(model_with(law, **parameters), {"x": 2}, [3], "euler", dt=0.5)["r"].item()


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("-x**2", -4),
        ("x^3^2", 512),
        ("x**-1", 0.5),
        ("1/x/4", 0.125),
        ("3 - x - 1", 0),
        ("1e-1 * x + .5", 0.7),
        ("(-x)**3", -8),
        ("1 / (x * t)", 1 / 6),
        ("x / sqrt(x + 2)", 1),
        ("(x + 2)^-1.5", 0.125),
        ("dt * pi", math.pi / 2),
        ("min(x, 5, t)", 2),
        ("max(x, t)", 3),
        ("log10(50 * x)", 2),
        ("abs(1 - x)", 1),
        ("where(x >= t, 1, 7)", 7),
        ("where(where(x > 1, x, t) < 2.5, 1, 7)", 1),
        ("2^x", 4),
        ("-(x - t)", 1),
        ("t - (x - 1) * -t", 6),
    ],
)
def test_text_means_what_it_does_in_python(law, expected):
    assert value_of(law) == pytest.approx(expected)


def test_sympy_expressions_are_accepted():
    x, k = sympy.symbols("x k", positive=True)
    assert value_of(sympy.Piecewise((k * sympy.exp(x), (x > 1) & (k > 1)), (0, True)), k=2) == pytest.approx(
        2 * math.e**2
    )


@pytest.mark.parametrize(
    "name", ["S", "I", "E", "N", "O", "gamma", "lambda", "β", "t", "dt", "min", "exp", "pi", "volume", "速"]
)
def test_any_identifier_is_a_name_and_hides_a_built_in(name):
    assert value_of(f"{name} * x", **{name: 7}) == 14


@pytest.mark.parametrize(
    "law",
    [
        "__import__('os').getcwd()",
        "x.real",
        "x; 1",
        "x if x else 1",
        "1/0",
        "sqrt(-1)",
        "log(0)",
        "9**9**9",
        "1e999",
        "(" * 500 + "x" + ")" * 500,
        "-" * 5000 + "x",
        "x" + "+x" * 60_000,
        "",
        "2 x",
        "exp(1, 2)",
        "x[1]",
        "exp(exp(exp(99)))",
        sympy.Function("f")(sympy.Symbol("x")),
        sympy.Symbol("x); print("),
    ],
    ids=lambda law: str(law)[:20],
)
def test_what_is_not_a_real_expression_is_refused(law):
    with pytest.raises(cf.ModelError):
        model_with(law)


PIECES = [
    "x",
    "t",
    "0",
    "2",
    "1e9",
    "(",
    ")",
    "+",
    "-",
    "*",
    "/",
    "^",
    ",",
    "[i]",
    "->",
    "<",
    " ",
    "min(",
    "exp(",
    "where(",
    "é",
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join) | st.text(max_size=12))
def test_the_parsers_accept_or_raise_our_own_error(text):
    for equation, law in ((text, "x"), ("0 -> x", text)):
        model, refusal = model_with("x"), None
        with contextlib.suppress(cf.SimulationError):
            try:
                model.add_reaction(equation, law=law)
                cf.simulate(model, {"x": 1}, [0, 0.1], "euler", dt=0.1)
            except cf.ModelError as error:
                refusal = error
        assert len(model.reactions) == (1 if refusal else 2)


def test_a_model_shows_its_laws_as_they_could_be_written():
    model = cf.Model()
    model.add_species("A")
    model.add_reaction("A -> 0", law="where(t < 2, min(A, 3), abs(A - 1)) / volume", name="drain")
    assert "drain: A -> 0, at rate where(t < 2, min(3, A), abs(A - 1))/volume" in repr(model)
