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
        for gradient in (outcome.gradient(), outcome.directional_derivatives(np.eye(len(values)))):
            assert -gradient == pytest.approx(differences, rel=1e-3, abs=1e-4), case
        parts = problem._estimation.comparison.parts(outcome)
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
    # A random direction tests all of the gradient. The step that differences need depends on the problem's curvature.
    point, exact = pd.Series(problem.nominal), cf.io.read_petab(file, rtol=1e-12)
    move = point * np.random.default_rng(0).normal(size=len(point))
    shares = pd.Series(problem.gradient()) * move
    differences = (
        (exact.log_likelihood(point + step * move) - exact.log_likelihood(point - step * move)) / (2 * step)
        for step in (1e-10, 1e-8, 1e-7, 1e-6, 1e-5)
    )
    assert any(abs(each - shares.sum()) < 1e-2 * np.linalg.norm(shares) for each in differences)


@pytest.mark.filterwarnings("ignore::crnflow.FitWarning")
def test_boehm_is_fitted_from_its_nominal_values(folder):
    result = cf.io.read_petab(folder / "Boehm_JProteomeRes2014").fit()
    assert result.converged
    assert -138.223 < result.log_likelihood < -138.22


def test_tangents_pass_a_switch_that_the_state_reaches_within_rounding(folder):
    """Several of Smith's experiments come to one."""
    inverse, values = cf.io.read_petab(folder / "Smith_BMCSystBiol2013", rtol=1e-8)._at(None)
    outcome = inverse.at(values, traced=True)
    moves = np.diag(values)[:3]
    assert outcome.directional_derivatives(moves) == pytest.approx(
        moves @ outcome.gradient(), rel=1e-4, abs=0.01
    )
