"""Each case is a new process, since what has been compiled also stays in memory."""

import os
import subprocess
import sys

import pytest

from crnflow.codegen.runtime import cache

PROGRAM = """
from crnflow.codegen.runtime import jit
compile_anew = jit._Compiler._machine_code
jit._Compiler._machine_code = lambda *arguments: print("compiling") or compile_anew(*arguments)
{before}
import crnflow as cf
model = cf.Model()
model.add_species("A")
model.add_reaction("A -> 0", law="0.5 * A * cosh(asinh(0 * t + A - A) * A) * factorial(1 + A / 100)")
run = cf.simulate(model, dict(A=8), [0, 2], "euler", dt=1)
print("result", run["A"][1, 0], run.backend)
"""


def start(folder, before="", **variables):
    environment = {**os.environ, "CRNFLOW_CACHE_DIR": str(folder), **variables}
    command = [sys.executable, "-c", PROGRAM.format(before=before)]
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def finish(process, backend="numba"):
    output = process.communicate()[0]
    assert f"result 2.0 {backend}" in output
    return output


def test_racing_processes_fill_a_cache_that_is_reused_and_mended(tmp_path):
    for process in [start(tmp_path), start(tmp_path)]:
        finish(process)
    assert "compiling" not in finish(start(tmp_path))
    first, second = tmp_path.rglob("*.o")
    first.write_bytes(second.read_bytes())  # sound, but made for another key
    second.write_bytes(second.read_bytes()[:-9])
    assert finish(start(tmp_path)).count("compiling") == 2


@pytest.mark.parametrize(
    "other",
    [
        "import llvmlite; llvmlite.__version__ = '99'",
        "import llvmlite.binding as b; b.get_host_cpu_name = lambda: 'generic'",
    ],
)
def test_an_entry_for_another_library_version_or_processor_is_not_run(tmp_path, other):
    finish(start(tmp_path))
    assert finish(start(tmp_path, other)).count("compiling") == 2


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    finish(start(tmp_path / "file" / "cache"))


def test_the_least_recently_used_entries_go_at_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setenv("CRNFLOW_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "MOST_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.write_entry(key, bytes(1000))
        os.utime(cache.cache_directory() / f"{key}.o", (age, age))
    assert cache.read_entry("a") == bytes(1000)
    cache.write_entry("d", bytes(1000))
    assert sorted(path.stem for path in tmp_path.rglob("*.o")) == ["a", "c", "d"]


def test_numbas_switch_for_debugging_changes_nothing(tmp_path):
    finish(start(tmp_path, NUMBA_DISABLE_JIT="1"))


def test_without_llvmlite_a_model_runs_in_numpy_and_says_so(tmp_path):
    assert "run in NumPy" in finish(start(tmp_path, "import sys; sys.modules['llvmlite'] = None"), "numpy")


def test_numpy_stands_in_for_functions_that_the_c_library_lacks(tmp_path):
    finish(start(tmp_path, "import llvmlite.binding as b; b.address_of_symbol = lambda name: None"))
