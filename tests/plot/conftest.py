import contextlib
import shutil

import pytest
from optional import require

QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


@pytest.fixture(scope="module")
def visit(peer):
    program = require(
        next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None),
        "Chromium",
    )
    with peer("playwright.sync_api").sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=QUIET)

        @contextlib.contextmanager
        def opened(path, link="", motion="no-preference"):
            """At the width of a phone. Fails on a console error, a request or anything too wide."""
            page, faults = (
                browser.new_page(viewport={"width": 360, "height": 740}, offline=True, reduced_motion=motion),
                [],
            )
            page.on("pageerror", faults.append)
            page.on("console", lambda message: message.type == "error" and faults.append(message.text))
            page.on(
                "request",
                lambda request: (
                    request.url.startswith((path.as_uri(), "data:")) or faults.append(request.url)
                ),
            )
            page.goto(path.as_uri() + link)
            yield page
            assert page.evaluate("document.documentElement.scrollWidth") <= 360
            assert faults == []
            page.close()

        yield opened
        browser.close()
