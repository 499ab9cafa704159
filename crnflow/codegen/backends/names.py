"""Safe, readable and distinct Python names for what the user named."""

import keyword
import re
import unicodedata
from collections.abc import Hashable, Iterable


class Names:
    """Hands out one ASCII identifier for each key."""

    def __init__(self, reserved: Iterable[str]) -> None:
        self._taken = {*reserved, *keyword.kwlist}
        self._given: dict[Hashable, str] = {}

    def __call__(self, key: Hashable, *words: str) -> str:
        if key not in self._given:
            name = stem = safe_name("_".join(words))
            count = 1
            while name in self._taken:
                count += 1
                name = f"{stem}_{count}"
            self._taken.add(name)
            self._given[key] = name
        return self._given[key]


def safe_name(text: str) -> str:
    """``β`` becomes ``beta``; anything else that is not an ASCII letter or digit, an underscore."""
    spelled = "".join(letter if letter.isascii() else _spell(letter) for letter in text[:60])
    name = re.sub(r"[^A-Za-z0-9]+", "_", spelled).strip("_")
    return name if name[:1].isalpha() else f"x{name}"


def _spell(letter: str) -> str:
    name = unicodedata.name(letter, "")
    return name.split()[-1].lower() if name.startswith("GREEK") else unicodedata.normalize("NFKD", letter)[0]


def safe_comment(text: str) -> str:
    """One line of ASCII."""
    return "".join(letter if " " <= letter <= "~" else safe_name(letter) for letter in text[:200])
