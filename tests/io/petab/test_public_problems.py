import zipfile

import numpy as np
import pandas as pd
import pytest

import crnflow as cf

pytestmark = pytest.mark.xdist_group("petab")
PUBLISHED = "Armistead Bachmann Beer Boehm Brannmark Chen Crauste Elowitz Fiedler Fujita Giordano Lucarelli Smith Zheng"


@pytest.fixture(scope="module")
def folder(shared, tmp_path_factory):
    target = tmp_path_factory.mktemp("petab")
    for name in ("test-suite", "benchmarks"):
        zipfile.ZipFile(shared / f"data/petab/{name}.zip").extractall(target)
    return target


def test_the_test_suite_passes_by_tangents_and_by_the_adjoint(folder, peer):
    cases = sorted(folder.glob("v?/*/_00??.yaml"))
    assert len(cases) == 35
    for case in cases:
        problem, right = (
            cf.io.read_petab(case),
            peer("yaml").safe_load(case.with_stem(f"{case.stem}_solution").read_text()),
        )
        assert problem.log_likelihood() == pytest.approx(right["llh"], abs=1e-5), case
        differences = [
            (problem.log_likelihood({name: value + 1e-5}) - problem.log_likelihood({name: value - 1e-5}))
            / 2e-5
            for name, value in problem.nominal.items()
        ]
        inverse, values = problem._at(None)
        outcome = inverse.at(values, traced=True)
        for gradient in (outcome.gradient(), outcome.slopes(np.eye(len(values)))):
            assert -gradient == pytest.approx(differences, rel=1e-3, abs=1e-4), case
        parts = problem._study.comparison.parts(outcome)
        assert sum(np.sum(law.residuals(*rest) ** 2) for law, *rest in parts) == pytest.approx(
            right["chi2"], abs=1e-3
        ), case


@pytest.mark.parametrize("name", PUBLISHED.split())
def test_a_published_problem_has_its_likelihood_and_gradient(folder, shared, name):
    (file,) = folder.glob(f"{name}*/*.yaml")
    problem, known = (
        cf.io.read_petab(file),
        pd.read_csv(shared / "data/petab/log_likelihoods.csv", index_col=0),
    )
    if file.stem in known.index:
        assert problem.log_likelihood() == pytest.approx(known.log_likelihood[file.stem], rel=1e-4)
    # Off the optimum, where the gradient is not only rounding; and along a random direction, which tests all of it.
    random, exact = np.random.default_rng(0), cf.io.read_petab(file, rtol=1e-11)
    point = pd.Series(problem.nominal) * random.lognormal(0, 1e-3, len(problem.nominal))
    move = 1e-5 * point * random.normal(size=len(point))
    shares = pd.Series(problem.gradient(point)) * move
    difference = (exact.log_likelihood(point + move) - exact.log_likelihood(point - move)) / 2
    assert shares.sum() == pytest.approx(difference, abs=1e-3 * np.linalg.norm(shares))


@pytest.mark.filterwarnings("ignore::crnflow.FitWarning")
def test_boehm_is_fitted_from_its_nominal_values(folder):
    result = cf.io.read_petab(folder / "Boehm_JProteomeRes2014").fit()
    assert result.converged
    assert -138.223 < result.log_likelihood < -138.22
