import pickle

import numpy as np
import pytest
import scipy.stats
from petab_problems import FIRST, SECOND, write_problem

import crnflow as cf

TIMES, MEASURED = np.array([1, 2, 1, 3, 2]), [1.9, 1.0, 4.7, 1.9, 1.4]


def closed_form(k=0.5, scale=2, sigma=0.25, low=1.5):
    means = np.array([low, low, 4, 4, 4]) * np.exp(-k * TIMES) * [*[scale] * 4, 1]
    return scipy.stats.norm(means, [*[sigma] * 4, 0.5]).logpdf(MEASURED).sum()


@pytest.fixture(params=[FIRST, SECOND], ids=["version 1", "version 2"])
def files(request):
    return request.param


def test_the_likelihood_and_its_gradient_are_the_closed_form(tmp_path, files):
    problem = cf.io.read_petab(write_problem(tmp_path, files))
    assert problem.nominal == {"k": 0.5, "scale": 2, "sigma": 0.25}
    for given in ({}, {"k": 0.8}, {"low": 2.0, "sigma": 1}):
        assert problem.log_likelihood(given) == pytest.approx(closed_form(**given))
    slopes = {
        name: (closed_form(**{name: value + 1e-6}) - closed_form(**{name: value - 1e-6})) / 2e-6
        for name, value in problem.nominal.items()
    }
    assert problem.gradient() == pytest.approx(slopes, rel=1e-5)
    with pytest.raises(cf.ModelError, match="Did you mean 'sigma'"):
        problem.log_likelihood({"sigm": 1})


def test_a_fit_is_saved_and_pickled_without_its_files(tmp_path, files):
    result = cf.io.read_petab(write_problem(tmp_path / "problem", files)).fit(starts=3)
    assert result.log_likelihood == pytest.approx(closed_form(**result.parameters))
    cf.io.save(result, tmp_path / "fit.npz")
    (tmp_path / "problem").rename(tmp_path / "gone")
    for again in (cf.io.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(result))):
        assert again.summary() == result.summary()
        assert again.run([0, 1], "much")["A"][:, 0] == pytest.approx(4 * np.exp([0, -result.parameters["k"]]))


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("-2^2 + 2**3^0", -2), ("log(8, 2) + log2(4) + log10(10) + ln(1) + log(exp(1))", 7), ("pow(k, -1) * sign(-k)", -2),
        ("piecewise(1, time < 1, 2, time >= 1 && !(k > 1), 3)", 2), ("piecewise(5, true ¦¦ false && false, 6)", 6),
        ("arcsin(1) * sec(0) + max(k, low)", np.pi / 2 + 1.5), ("A * exp(k * time)", 4),
        ("!k * 0", 0), ("!k + 1", 1), ("1 + !k", 1), ("!k == 5", 0), ("-!!k", -1), ("!k^0 < 1", 1), ("3 > k > 1", 0),
        ("0 < A < 1.5", 1), ("k == 0.5 == 1", 1), ("min(k, inf) + max(-INF, 1)", 1.5), ("piecewise(1, A < inf, 0)", 1),
    ],
)  # fmt: skip
def test_formulas_have_petabs_meaning(tmp_path, formula, value):
    observables = f"observableId|observableFormula|noiseFormula\nseen|{formula}|1\n"
    measurements = "observableId|simulationConditionId|time|measurement\nseen|much|1|10\n"
    problem = cf.io.read_petab(write_problem(tmp_path, observables=observables, measurements=measurements))
    assert problem.log_likelihood() == pytest.approx(scipy.stats.norm(value).logpdf(10))


ONE_PARAMETER = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate\nk|lin|0|9|0.5|1\n"


def test_a_condition_sets_an_output_parameter(tmp_path, files):
    changes = {
        "conditions": "conditionId|gain|sd\nlittle|k|2\nmuch|5|1\n" if files is FIRST
        else "conditionId|targetId|targetValue\nlittle|gain|k\nlittle|sd|2\nmuch|gain|5\nmuch|sd|1\n",
        "observables": "observableId|observableFormula|noiseFormula\nseen|gain * A|sd\n",
        "measurements": f"observableId|{'simulationCondition' if files is FIRST else 'experiment'}Id|time|measurement\n"
        "seen|little|1|1\nseen|much|2|1\n",
    }  # fmt: skip

    def exact(k):
        return scipy.stats.norm([k * np.exp(-k), 5 * np.exp(-2 * k)], [2, 1]).logpdf(1).sum()

    problem = cf.io.read_petab(write_problem(tmp_path, files, **changes))
    assert problem.log_likelihood() == pytest.approx(exact(0.5))
    assert problem.gradient()["k"] == pytest.approx((exact(0.5 + 1e-6) - exact(0.5 - 1e-6)) / 2e-6, rel=1e-5)
    changes["conditions"] = changes["conditions"].replace("much|5", "much|").replace("much|gain|5\n", "")
    with pytest.raises(cf.DataError, match="line 3: the observable reads 'gain', which no condition has set"):
        cf.io.read_petab(write_problem(tmp_path, files, **changes))


def test_a_later_period_sets_an_output_parameter(tmp_path):
    file = write_problem(
        tmp_path, SECOND, conditions="conditionId|targetId|targetValue\nfirst|gain|3\nlater|gain|2 * gain\n",
        experiments="experimentId|time|conditionId\ne|0|first\ne|2|later\n",
        observables="observableId|observableFormula|noiseFormula\nseen|gain|1\n",
        measurements="observableId|experimentId|time|measurement\nseen|e|1|0\nseen|e|2|0\n",
    )  # fmt: skip
    assert cf.io.read_petab(file).log_likelihood() == pytest.approx(scipy.stats.norm([3, 6]).logpdf(0).sum())


@pytest.mark.parametrize(
    "changes",
    [
        {"conditions": "conditionId|targetId|targetValue\nmuch|most|inf\nlittle|most|0\n"},
        {"parameters": ONE_PARAMETER + "most|lin|||inf|0\n"},
        {
            "parameters": ONE_PARAMETER + "none|lin|||inf|0\n",
            "conditions": "conditionId|targetId|targetValue\nmuch|most|none\nlittle|most|0\n",
        },
    ],
)
def test_inf_is_a_number_in_conditions_and_parameters(tmp_path, changes):
    tables = {
        "parameters": ONE_PARAMETER,
        "conditions": "conditionId|targetId|targetValue\nmuch|A|1\nlittle|A|0\n",
        "observables": "observableId|observableFormula|noiseFormula\nseen|min(A, most)|1\n",
        "measurements": "observableId|experimentId|time|measurement\nseen|much|1|0\n",
    }
    model = cf.Model.from_text("A -> , law=min(k * A, most)", k=1.0, most=0.0, A=1.0)
    problem = cf.io.read_petab(write_problem(tmp_path, SECOND, model, **tables | changes))
    assert problem.log_likelihood() == pytest.approx(scipy.stats.norm(np.exp(-0.5)).logpdf(0))
    assert problem.gradient()["k"] == pytest.approx(np.exp(-1), rel=1e-6)


def test_a_pre_equilibration_starts_at_time_zero(tmp_path):
    file = write_problem(
        tmp_path, SECOND, cf.Model.from_text("-> A, law=0", A=0.0), parameters=ONE_PARAMETER,
        conditions="conditionId|targetId|targetValue\nbefore|A|2 + time\n",
        experiments="experimentId|time|conditionId\ne|-inf|before\ne|5|\nf|5|before\n",
        observables="observableId|observableFormula|noiseFormula\nseen|A|1\n",
        measurements="observableId|experimentId|time|measurement\nseen|e|5|0\nseen|f|5|0\n",
    )  # fmt: skip
    assert cf.io.read_petab(file).log_likelihood() == pytest.approx(scipy.stats.norm([2, 7]).logpdf(0).sum())


def test_repeated_doses_and_a_later_rate_are_periods(tmp_path):
    file = write_problem(
        tmp_path, SECOND, cf.Model.from_text("A -> , k * speed", k=1.0, speed=1.0, A=0.0),
        conditions="conditionId|targetId|targetValue\ndose|A|A + scale\nfast|speed|scale\n",
        experiments="experimentId|time|conditionId\ne|1|\ne|2|dose\ne|3|dose\ne|3|fast\nf|0|\nf|1|dose\n",
        measurements="observableId|experimentId|time|measurement|observableParameters|noiseParameters\n"
        "seen|e|4|1|1|1\nseen|f|4|1|1|1\n",
    )  # fmt: skip

    def exact(k=0.5, scale=2.0):
        means = scale * np.array([(np.exp(-k) + 1) * np.exp(-k * scale), np.exp(-3 * k)])
        return scipy.stats.norm(means).logpdf(1).sum()

    problem = cf.io.read_petab(file)
    assert problem.log_likelihood() == pytest.approx(exact())
    assert problem.gradient()["scale"] == pytest.approx(
        (exact(scale=2 + 1e-6) - exact(scale=2 - 1e-6)) / 2e-6, rel=1e-5
    )


@pytest.mark.parametrize(
    ("files", "columns", "cells", "log_prior"),
    [
        (FIRST, "objectivePriorType|objectivePriorParameters", "parameterScaleNormal|0;0.01",
         lambda k: scipy.stats.norm(0, 0.01).logpdf(np.log10(k))),
        (FIRST, "objectivePriorType|objectivePriorParameters", "logNormal|0;0.02", scipy.stats.lognorm(0.02).logpdf),
        (SECOND, "priorDistribution|priorParameters", "gamma|900;0.001", scipy.stats.gamma(900, scale=0.001).logpdf),
    ],
)  # fmt: skip
def test_a_fit_minds_the_priors(tmp_path, files, columns, cells, log_prior):
    parameters = f"parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate|{columns}\n"
    parameters += (
        f"k|log10|0.01|10|0.5|1|{cells}\nscale|lin|||2|0||\nsigma|lin|||0.25|0||\nlow|lin|||1.5|0||\n"
    )
    result = cf.io.read_petab(write_problem(tmp_path, files, parameters=parameters)).fit(starts=3)
    grid = np.linspace(0.5, 1.1, 601)
    best = max(grid, key=lambda k: closed_form(k) + log_prior(k))
    assert result.parameters["k"] == pytest.approx(best, abs=1e-3)


def test_tables_as_a_spreadsheet_saves_them_are_read(tmp_path):
    file = write_problem(tmp_path)
    for table in tmp_path.glob("*.tsv"):
        text = table.read_text().replace(".", ",").replace("0,001", "1E-03").replace("\n", "\t\r\n")
        table.write_bytes(f"{text}\t\t\r\n".encode("utf-16"))
    assert cf.io.read_petab(file).log_likelihood() == pytest.approx(closed_form())


def test_a_row_without_a_measurement_is_a_note(tmp_path):
    with pytest.warns(cf.DataWarning, match="line 3 has no measurement"):
        problem = cf.io.read_petab(
            write_problem(tmp_path, measurements=("seen|little|2", "seen|much|9||1|1\nseen|little|2"))
        )
    assert problem.log_likelihood() == pytest.approx(closed_form())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"measurements": ("seen|much|3", "sen|much|3")},
            "measurements.tsv, line 5: 'sen' .* Did you mean 'seen'",
        ),
        ({"measurements": ("much|3", "mush|3")}, "measurements.tsv, line 5: .* Did you mean 'much'"),
        ({"measurements": ("much|3", "much|-3")}, "line 5: the time -3 is before the start"),
        ({"measurements": ("4.7", "high")}, "line 4: 'high' under measurement is not a number"),
        ({"measurements": ("1|0.5", "1;2|0.5")}, "line 6: observableParameters has 2 entries"),
        ({"measurements": ("1|0.5", "1|sigm")}, "line 6: .* Did you mean 'sigma'"),
        ({"measurements": ("|time|", "|tim|")}, "needs a column 'time'"),
        (
            {"observables": ("* A", "* AA")},
            "observables.tsv, line 2: under observableFormula, 'AA' is neither",
        ),
        ({"observables": ("* A", "* __import__('os')")}, "observables.tsv, line 2"),
        ({"observables": ("* A", "* (A")}, "line 2: .* expected '\\)'"),
        ({"parameters": ("k|log10|0.01", "k|log10|-1")}, "parameters.tsv, line 2: .* use the scale lin"),
        ({"parameters": ("0.1|10", "10|0.1")}, "parameters.tsv, line 3: .* lowerBound the smaller"),
        ({"parameters": ("1.5|0", "|0")}, "parameters.tsv, line 5: nominalValue is empty"),
        ({"parameters": ("0.5|1", "0.5|maybe")}, "line 2: estimate is 'maybe'"),
        ({"parameters": ("low|", "A|")}, "line 5: 'A' is a species"),
        ({"conditions": ("|low", "|lo")}, "conditions.tsv, line 2: .* Did you mean 'low'"),
        (
            {"conditions": ("A", "Z")},
            "conditions.tsv, line 2: the model has no parameter, species or compartment 'Z'",
        ),
        ({"problem": ("model.xml", "modl.xml")}, "Did you mean 'model.xml'"),
        ({"problem": ("model.xml", "'https://models.invalid/model.xml'")}, "is not fetched"),
        ({"problem": ("format_version: ", "format_version: 7")}, "Those read are 1 and 2"),
        ({"problem": ("parameter_file", "params")}, "does not follow PEtab's format"),
        ({"problem": "a: ["}, "is not YAML"),
    ],
)
def test_a_fault_is_told_with_its_file_and_line(tmp_path, files, change, message):
    with pytest.raises(cf.DataError, match=message) as caught:
        cf.io.read_petab(write_problem(tmp_path, files, **change))
    assert not str(caught.value).startswith(str(tmp_path / "model.xml"))
