"""Runs the manual's code, and builds the gallery and its pictures from the scripts.

usage: python tests/manual.py [--all]        (without the flag, only pictures whose script has changed)
"""

import ast
import contextlib
import hashlib
import io
import re
import runpy
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import matplotlib
import matplotlib.pyplot as plt
import pytest
from PIL import Image, PngImagePlugin

from crnflow.cli import main

ROOT = Path(__file__).resolve().parents[1]
PICTURES, TUTORIALS = ROOT / "docs/pictures", sorted((ROOT / "docs/tutorials").glob("*.md"))
LESSONS = sorted((ROOT / "examples").glob("lesson_*.py"), key=lambda path: int(path.stem.split("_")[1]))
STUDIES = sorted((ROOT / "examples").glob("*_study.py"))
EXAMPLES = sorted({*(ROOT / "examples").glob("*.py")} - {*LESSONS, *STUDIES})
#: Pages that show each picture that their code saves, under the name that it is saved by.
ILLUSTRATED = [ROOT / "docs/own_model.md"]
_BLOCK = re.compile(r'```(\w+)(?: title="(.+?)")?\n(.*?)```', flags=re.S)
_WIDTH = 640


def run_code_of(text, commands=False):
    """In the working folder. Blocks with a title are files."""
    blocks, scope = _BLOCK.findall(text), {}
    for _, name, sample in blocks:
        if name:
            Path(name).parent.mkdir(exist_ok=True)
            Path(name).write_text(sample)
    for language, name, code in blocks:
        if language == "python" and not name:
            exec(code, scope)
        for line in code.splitlines() if commands and language == "sh" else ():
            with pytest.raises(SystemExit, match="0"):
                main(shlex.split(line)[1:])


def checksum(source):
    text = source.read_text(encoding="utf-8")
    return hashlib.sha256(
        (text if source.suffix == ".py" else repr(_BLOCK.findall(text))).encode()
    ).hexdigest()


def is_stale(source):
    names = (
        re.findall(r'savefig\("(.+?)"', source.read_text(encoding="utf-8")) if source in ILLUSTRATED else []
    )
    for path in (PICTURES / name for name in names or [f"{source.stem}.png"]):
        if not path.exists():
            return True
        with Image.open(path) as picture:
            if picture.info.get("source") != checksum(source):
                return True
    return False


def gallery():
    lines = [
        "# Gallery",
        "",
        "Each picture is made by the script in `examples/` that is named below it. All data are synthetic.",
    ]
    for heading, scripts in {
        "Examples": EXAMPLES,
        "Lessons": LESSONS,
        "The published studies": STUDIES,
    }.items():
        lines += ["", f"## {heading}"]
        for number, script in enumerate(scripts, 1):
            text = script.read_text(encoding="utf-8")
            if script in LESSONS:
                title, question = re.search(
                    r"# # (.*?)\n.*?\*\*Question\.\*\* (.*?)\n\n", text, flags=re.S
                ).groups()
                words = f"**{number}. {title}.** " + question.replace("\n# ", " ")
            else:
                title = words = ast.get_docstring(ast.parse(text)).split("\n\n")[0].replace("\n", " ")
            lines += ["", words, *["", f"![{title}](pictures/{script.stem}.png)"] * (script not in STUDIES)]
            lines += ["", f"`python examples/{script.name}`"]
    return "\n".join(lines) + "\n"


def draw(source):
    """Keep the first picture that it shows or saves, or all of them."""

    def show():
        plt.savefig(f"{len([*Path().iterdir()])}.png")
        plt.close()

    with (
        tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), plt.rc_context(),
        mock.patch.object(sys, "argv", [source.name]),
        mock.patch.object(plt, "show", show),
    ):  # fmt: skip
        if source.suffix == ".md":
            run_code_of(source.read_text(encoding="utf-8"), commands=True)
        else:
            runpy.run_path(str(source), run_name="__main__")
        plt.close("all")
        if source in ILLUSTRATED:
            for path in Path().glob("*.png"):
                _keep(path, path.name, source)
        else:
            _keep(min([*Path().glob("*.png")] or Path().rglob("*.png")), f"{source.stem}.png", source)


def _keep(path, name, source):
    with Image.open(path) as picture:
        picture.thumbnail((_WIDTH + 200 * (picture.width > 2 * picture.height), _WIDTH))
        (notes := PngImagePlugin.PngInfo()).add_text("source", checksum(source))
        picture.convert("RGB").quantize(96).save(PICTURES / name, pnginfo=notes, optimize=True)


def film():
    """One cycle of the red light's page."""
    from playwright.sync_api import sync_playwright

    from crnflow.cli._exploring import write_exhibits

    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page, frames = browser.new_page(viewport={"width": 980, "height": 720}, reduced_motion="reduce"), []
        page.goto(write_exhibits(["red-light"], Path(folder)).as_uri())
        for _ in range(42):
            page.evaluate("for (let frame = 0; frame < 3; frame++) advance(); show()")
            frames.append(Image.open(io.BytesIO(page.locator(".columns").screenshot())).convert("RGB"))
    palette = frames[0].quantize(128, Image.Quantize.MAXCOVERAGE, kmeans=2)
    first, *others = (each.quantize(palette=palette, dither=Image.Dither.NONE) for each in frames)
    first.save(
        PICTURES / "explore.gif", save_all=True, append_images=others, duration=150, loop=0, optimize=True
    )


if __name__ == "__main__":
    matplotlib.use("Agg")
    PICTURES.mkdir(exist_ok=True)
    (ROOT / "docs/gallery.md").write_text(gallery(), encoding="utf-8")
    for each in [*TUTORIALS, *ILLUSTRATED, *LESSONS, *EXAMPLES]:
        if "--all" in sys.argv or is_stale(each):
            draw(each)
    if "--all" in sys.argv or not (PICTURES / "explore.gif").exists():
        film()
