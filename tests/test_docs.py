import doctest
import inspect
import re
from pathlib import Path

import manual
import networkx as nx
import numpy as np
import pytest

import crnflow as cf

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
RELEASED = (ROOT / "tests" / "released" / "manual_bd6622a.md").read_text(encoding="utf-8").split("\n## ")[1:]
MODULES = [cf, cf.calibration, cf.traffic, cf.io, cf.plot]
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_has_live_links_and_code_that_runs(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link
    monkeypatch.chdir(tmp_path)
    manual.run_code_of(text, commands=page in manual.TUTORIALS)


@pytest.mark.parametrize("page", RELEASED, ids=lambda page: page.partition("\n")[0])
def test_the_code_of_the_released_manual_still_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    manual.run_code_of(page)


def test_the_gallery_is_that_of_the_scripts_as_they_are():
    stale = [
        each.name
        for each in (*manual.TUTORIALS, *manual.ILLUSTRATED, *manual.LESSONS, *manual.EXAMPLES)
        if manual.is_stale(each)
    ]
    assert not stale, "Run python tests/manual.py"
    assert (ROOT / "docs/gallery.md").read_text(encoding="utf-8") == manual.gallery(), (
        "Run python tests/manual.py"
    )


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if not inspect.ismodule(thing)])
def test_a_public_name_is_documented_and_its_examples_hold(name):
    assert PUBLIC[name].__doc__
    for example in doctest.DocTestFinder().find(PUBLIC[name], globs={**PUBLIC, "np": np, "nx": nx}):
        assert doctest.DocTestRunner().run(example).failed == 0
