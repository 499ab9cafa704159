"""The manual's table of refused pairs of features."""

import contextlib
import re
from pathlib import Path

import crnflow as cf

PAGE = Path(__file__).resolve().parents[1] / "docs" / "limits.md"


def listed_refusals():
    """For each row's two features, the words that its message has."""
    rows = re.findall(r"^\| (.+?) \| (.+?) \| \"(.+?)\" \|", PAGE.read_text(encoding="utf-8"), re.MULTILINE)
    return {(first, second): words for first, second, words in rows}


def _rates(mix):
    return " ".join(str(rate) for _, options in mix.reactions.values() for rate in options.values())


#: For each path of the mixing test: the rows that it can meet, and whether a drawn model has that row's feature.
_MET_BY_MIXING = {
    "stochastic": {
        ("Stochastic methods", "a law that can be negative"): lambda mix: "[i] - " in _rates(mix),
        ("Stochastic methods", "a law that reads `t` or `dt`"): lambda mix: "exp(-t)" in _rates(mix),
        ("Stochastic methods", "a `TimeSeries` that is not stepwise"): lambda mix: (
            "linear" in [*mix.clamps.values(), *(quantity.series for quantity in mix.quantities.values())]
        ),
    },
    "SBML": {},
}


@contextlib.contextmanager
def listed_refusals_pass(mix, path):
    """Swallow a refusal only if the table lists it for this path, and the model has the feature that it names."""
    try:
        yield
    except cf.ModelError as error:
        listed = listed_refusals()
        if not any(
            listed[pair] in str(error) and applies(mix) for pair, applies in _MET_BY_MIXING[path].items()
        ):
            raise
