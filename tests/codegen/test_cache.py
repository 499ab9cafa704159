import os
import subprocess
import sys

PROGRAM = """
import crnflow as cf
model = cf.Model()
model.add_species("A")
model.add_reaction("A -> 0", 0.5)
print("result", cf.simulate(model, {"A": 8}, [0, 2], "euler", dt=1, backend="numba")["A"][1, 0])
"""


def start(cache):
    environment = {**os.environ, "CRNFLOW_CACHE_DIR": str(cache), "NUMBA_DEBUG_CACHE": "1"}
    return subprocess.Popen(
        [sys.executable, "-c", PROGRAM], env=environment, stdout=subprocess.PIPE, text=True
    )


def finish(process):
    output = process.communicate()[0]
    assert "result 2.0" in output
    return output


def test_racing_processes_fill_a_cache_that_is_reused_and_mended(tmp_path):
    for process in [start(tmp_path), start(tmp_path)]:
        finish(process)
    assert "data loaded" in finish(start(tmp_path))
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:40])
    assert "data saved" in finish(start(tmp_path))


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert "data saved" not in finish(start(tmp_path / "file" / "cache"))
