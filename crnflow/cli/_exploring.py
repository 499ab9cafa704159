"""What ``crnflow explore`` does."""

from pathlib import Path

from crnflow.cli._exhibits import EXHIBITS
from crnflow.drawing.pages import Templates
from crnflow.errors import choose
from crnflow.plot._explore.page import page_parts
from crnflow.tables.files.writing import staged

_TEMPLATES = Templates("crnflow.cli", "crnflow.plot")


def write_exhibits(names: list[str], out: Path) -> Path:
    """The page to open: the index, if there are several."""
    for name in names:
        choose("page", name, EXHIBITS)
    pages = {f"{name}.html": make() for name, make in EXHIBITS.items() if name in names or not names}
    files = [*pages, "index.html"] if len(pages) > 1 else list(pages)
    with staged(out, files) as scratch:
        for number, (file, page) in enumerate(pages.items()):
            ranges = dict.fromkeys(page.model.parameters) | dict.fromkeys(page.model._declared.clamps)
            ranges |= {name: ends for name, (ends, *_) in page.sliders.items()}
            labels = {name: label for name, (_, *label) in page.sliders.items()}
            parts = page_parts(
                page.model,
                page.initial,
                page.duration,
                page.dt,
                ranges,
                labels,
                page.symbols,
                page.clicks,
                page.adjoint_by,
            )
            before, after = files[:number][-1:], files[number + 1 : len(pages)][:1]
            neighbours = [(f"← {pages[file].title}", file) for file in before]
            neighbours += [("All pages", file) for file in files[len(pages) :]]
            neighbours += [(f"{pages[file].title} →", file) for file in after]
            parts |= {"title": page.title, "text": page.text, "neighbours": neighbours, **page.parts}
            _TEMPLATES.write_page(scratch / file, page.template, **parts)
        if len(pages) > 1:
            _TEMPLATES.write_page(
                scratch / "index.html", "index.html", title="Traffic as chemistry", pages=pages
            )
    return out / files[-1]
