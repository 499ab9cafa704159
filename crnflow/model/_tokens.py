"""Tokens shared by the parsers of reactions and of expressions."""

import functools
import math
import re
from typing import NoReturn

from crnflow.errors import ModelError
from crnflow.model._references import Reference

MAX_LENGTH = 100_000

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
      | (?P<sign><->|<=>|-->|->|\*\*|<=|>=|==|!=|[-+*/^%()\[\]{},<>→⇌∅])
      | (?P<quoted>'[^']*'|"[^"']*")
      | (?P<name>[^-+*/^%()\[\]{},<>=!→⇌∅\s]+)
      | (?P<stray>\S)""",
    re.VERBOSE,
)
_SYNONYMS = {"-->": "->", "→": "->", "<=>": "<->", "⇌": "<->", "^": "**"}


class Tokens:
    """A cursor over the tokens of one line of text."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ModelError(f"The text {text[:30]!r}... is longer than {MAX_LENGTH:,} characters.")
        self._text = text
        self._matches = list(_TOKEN.finditer(text))
        self._next = 0

    @property
    def kind(self) -> str | None:
        return self._matches[self._next].lastgroup if self._next < len(self._matches) else None

    def take(self, *signs: str) -> str | None:
        """Consume and return the next token if it is one of ``signs``."""
        if self.kind is None:
            return None
        token = self._matches[self._next].group()
        token = _SYNONYMS.get(token, token)
        if token not in signs:
            return None
        self._next += 1
        return token

    def at(self, *signs: str) -> bool:
        """Whether ``take`` would succeed."""
        found = self.take(*signs) is not None
        self._next -= found
        return found

    def expect(self, *signs: str) -> str:
        return self.take(*signs) or self.fail(" or ".join(map(repr, signs)))

    def number(self) -> int | float:
        token = self._matches[self._next].group()
        if not math.isfinite(float(token)):
            self.fail("a number below 1e308")
        self._next += 1
        return int(token) if token.isdigit() and len(token) < 16 else float(token)

    def name(self) -> str:
        if self.kind != "name" or not self._matches[self._next].group().isidentifier():
            self.fail("a name")
        self._next += 1
        return self._matches[self._next - 1].group()

    def reference(self) -> Reference:
        """A name and the labels and indices that follow it."""
        name, labels, indices = self.name(), self._labels(), []
        if self.take("["):
            indices.append(self.name())
            while self.expect(",", "]") == ",":
                indices.append(self.name())
        return Reference(name, tuple(indices), labels or self._labels())

    def _labels(self) -> tuple[str, ...]:
        """As they are written, but for spaces and the kind of quotes."""
        labels = [""] if self.take("{") else []
        while labels:
            labels[-1] += self.take("-") or ""
            if self.kind not in ("name", "number", "quoted"):
                self.fail("a label or an index")
            token = self._matches[self._next].group()
            labels[-1] += f"'{token[1:-1]}'" if self.kind == "quoted" else token
            self._next += 1
            if not self.at("-") and (sign := self.expect("+", ",", "}")) != "+":
                if sign == "}":
                    break
                labels.append("")
            elif not self.at("-"):
                labels[-1] += "+"
        return tuple(labels)

    def group(self) -> tuple[str, int]:
        """At an opening bracket: the text up to its partner, and the place after that to ``skip`` to."""
        end = self._partners.get(self._next, self._next)
        return self._text[self._matches[self._next].start() : self._matches[end].end()], end + 1

    def skip(self, to: int) -> None:
        self._next = to

    @functools.cached_property
    def _partners(self) -> dict[int, int]:
        partners, opened = {}, []
        for number, match in enumerate(self._matches):
            if match.group() == "(":
                opened.append(number)
            elif match.group() == ")" and opened:
                partners[opened.pop()] = number
        return partners

    def finish(self) -> None:
        if self.kind is not None:
            self.fail("an operator or the end")

    def fail(self, wanted: str) -> NoReturn:
        found = "the text ends"
        if self.kind is not None:
            match = self._matches[self._next]
            found = f"character {match.start() + 1} is {match.group()[:20]!r}"
        raise ModelError(f"Cannot read {self._text[:200]!r}: expected {wanted}, but {found}.")
