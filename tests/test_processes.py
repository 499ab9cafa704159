"""Work that is shared among processes, in a new interpreter that may fork or may not."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import os, time

def work(job, heartbeat):
    time.sleep(0.02)
    if job == "fatal" and os.getpid() != int(os.environ["PARENT"]):
        os._exit(1)
    return job, os.getpid()
"""
MAIN = """
import os, sys, jobs
from crnflow import _processes

os.environ["PARENT"] = str(os.getpid())
if sys.argv[1] == "new":
    _processes._can_fork = lambda: False
for _ in range(40):
    found = _processes.share_jobs(jobs.work, range(30))
    assert [job for job, _ in found] == list(range(30))
    if len({process for _, process in found}) == 2:
        break
else:
    sys.exit("No helper took a job.")
assert _processes.share_jobs(jobs.work, ["fatal"] * 9) == [("fatal", os.getpid())] * 9
"""


@pytest.mark.parametrize("kind", ["fork", "new"])
def test_helpers_take_jobs_and_one_that_dies_loses_none(kind, tmp_path):
    (tmp_path / "jobs.py").write_text(SCRIPT)
    (tmp_path / "main.py").write_text(MAIN)
    environment = os.environ | {"CRNFLOW_THREADS": "2"}
    done = subprocess.run(
        [sys.executable, "main.py", kind], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
