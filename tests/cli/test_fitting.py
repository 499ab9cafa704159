import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from petab_problems import write_problem

import crnflow as cf
from crnflow.cli import main


def status(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["fit", *map(str, arguments)])
    return stop.value.code


@pytest.fixture
def files(tmp_path):
    cf.io.write_sbml(cf.Model.from_text("A -> B, k", k=1.0, A=1.0), tmp_path / "model.xml")
    times = np.array([1, 2, 3, 5, np.inf])
    table = pd.DataFrame(
        {"Time": times, "A": 8 * np.exp(-0.3 * times), "B": 8 - 8 * np.exp(-0.3 * times), "error": 0.1}
    )
    table.to_csv(tmp_path / "synthetic.csv", index=False, sep=";", decimal=",")
    return tmp_path / "model.xml", tmp_path / "synthetic.csv", "--out", tmp_path / "out"


def test_a_model_is_fitted_to_a_table(files, capsys):
    flags = (
        "--free",
        "k=0.01:10",
        "--free",
        "A",
        "--noise",
        "error",
        "--noise",
        "B=0.2",
        "--starts",
        3,
        "--profile",
    )
    assert status(*files, *flags) == 0
    table = pd.read_csv(files[-1] / "estimates.csv", index_col=0)
    assert table.estimate.to_dict() == pytest.approx({"k": 0.3, "A": 8})
    assert (table.low < table.estimate).all()
    assert "3 of 3 starts reached it" in capsys.readouterr().out
    assert cf.io.load(files[-1] / "fit.npz").parameters["k"] == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "Say what to fit"), (["--free", "k=1"], "as in k=0.1:10"),
        (["--free", "kk", "--noise", "error"], "Did you mean 'k'"),
        (["--free", "k", "--noise", "C=1"], "no column 'C'"),
    ],
)  # fmt: skip
def test_mistakes_are_named_and_leave_nothing(files, capsys, flags, message):
    assert status(*files, *flags) == 2
    assert message in capsys.readouterr().err
    assert not list(files[-1].glob("*"))


def test_a_petab_problem_is_fitted_on_a_cluster(tmp_path, peer, capsys):
    file = write_problem(tmp_path)
    assert status(file, "--free", "k") == 2
    assert "--free is for an SBML model" in capsys.readouterr().err
    with peer("distributed").LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert (
            status(file, "--starts", 4, "--scheduler", cluster.scheduler_address, "--out", tmp_path / "out")
            == 0
        )
    assert cf.io.load(tmp_path / "out/fit.npz").starts == pytest.approx(cf.io.read_petab(file).fit(4).starts)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_writes_the_finished_starts(tmp_path):
    script = """
import itertools, sys
from crnflow.calibration._search import multistart
from crnflow.cli import main
search, calls = multistart._search, itertools.count()
multistart._search = lambda *given: (next(calls) == 6 and print(flush=True), search(*given))[1]
main(sys.argv[1:])
"""
    arguments = "fit", write_problem(tmp_path), "--starts", "5000", "--out", tmp_path / "out"
    with subprocess.Popen(
        [sys.executable, "-c", script, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as child:
        child.stdout.readline()
        child.send_signal(signal.SIGINT)
        assert "of 5000 starts" in child.communicate(timeout=120)[1]
    assert 4 <= len(cf.io.load(tmp_path / "out/fit.npz").starts) < 5000
