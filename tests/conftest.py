import importlib.util
import os
from pathlib import Path

import hypothesis
import matplotlib
import pytest
from optional import SHARED, require

matplotlib.use("Agg")
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60
)
hypothesis.settings.load_profile("seeded")

ROOT = Path(__file__).resolve().parents[1]
# Apart from the user's own cache, but kept between runs.
os.environ.setdefault("CRNFLOW_CACHE_DIR", str(ROOT / ".kernel_cache"))
# Inherited by the test workers, which already fill the cores: idle BLAS threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared():
    require((SHARED / "data").is_dir(), "the public data sets, in ../shared or $CRNFLOW_SHARED")
    return SHARED


@pytest.fixture(scope="session")
def peer():
    def load(name):
        require(importlib.util.find_spec(name), f"{name}, from the bench or cluster extra")
        return importlib.import_module(name)

    return load


@pytest.fixture(scope="session")
def example():
    def load(name):
        spec = importlib.util.spec_from_file_location(name, ROOT / "examples" / f"{name}.py")
        module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    return load


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def write(tmp_path):
    def to_file(content, name="loops.csv", **options):
        text = content if isinstance(content, str | bytes) else content.to_csv(**{"index": False} | options)
        (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return tmp_path / name

    return to_file
