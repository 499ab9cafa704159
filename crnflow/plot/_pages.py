"""Filling a template, with users' text kept as text."""

import base64
from typing import Any

import jinja2

from crnflow.io._files.text import PathLike
from crnflow.io._files.writing import staged_file


def write_page(path: PathLike, template: str, **parts: Any) -> None:
    pages = jinja2.Environment(loader=jinja2.PackageLoader("crnflow.plot", "templates"), autoescape=True)
    pages.filters["base64"] = lambda data: base64.b64encode(data).decode()
    page = pages.get_template(template).render(**parts)
    with staged_file(path) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
