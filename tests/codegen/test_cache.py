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
WITH_CALLBACKS = (
    PROGRAM.replace('"euler", dt=1', "rtol=1e-8")
    .replace("0.5", "0.69314718")
    .replace("[1, 0]", "[1, 0].round(5)")
)


def start(cache, program=PROGRAM):
    environment = {**os.environ, "CRNFLOW_CACHE_DIR": str(cache), "NUMBA_DEBUG_CACHE": "1"}
    return subprocess.Popen(
        [sys.executable, "-c", program], env=environment, stdout=subprocess.PIPE, text=True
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


def test_callbacks_are_reused_by_another_process(tmp_path):
    finish(start(tmp_path, WITH_CALLBACKS))
    output = finish(start(tmp_path, WITH_CALLBACKS))
    assert "right_side" in output
    assert "data saved" not in output


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert "data saved" not in finish(start(tmp_path / "file" / "cache"))
