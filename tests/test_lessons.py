from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
import pytest

LESSONS = sorted((Path(__file__).resolve().parents[1] / "examples").glob("lesson_*.py"))


@pytest.mark.parametrize("path", LESSONS, ids=lambda path: path.stem)
def test_a_lesson_runs_as_a_notebook_draws_and_its_answer_holds(path, monkeypatch):
    cells, shown, scope = jupytext.read(path).cells, [], {}
    monkeypatch.setattr(plt, "show", lambda: shown.append(plt.gcf().axes))
    for cell in cells:
        if cell.cell_type == "code":
            exec(cell.source, scope)
    text = "".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert all(f"**{part}.**" in text for part in ("Question", "Exercise", "Answer"))
    assert shown[0][0].get_xlabel()
    assert "assert" in cells[-1].source
