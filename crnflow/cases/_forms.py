"""Arrays as the values of a prepared problem's inputs."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from crnflow._arrays import Floats
from crnflow.errors import ModelError
from crnflow.model import Input


class Form(NamedTuple):
    """How one case's value stands for an input."""

    shape: tuple[int, ...]
    size: int  # of the input's flat numbers; a single number stands for all of them
    by_site: bool = False  # whether it has a number for each site, where the problem has one for all

    def rows(self, values: Floats) -> Floats:
        """Cases × flat numbers, from values whose leading axes are the cases."""
        rows = values.reshape(-1, math.prod(self.shape))
        return rows if rows.shape[1] == self.size else np.broadcast_to(rows, (len(rows), self.size))


def forms_of(given: Input) -> list[Form]:
    """Those that an array may have, the most detailed first. A dict's numbers go in order."""
    by_site, forms = given.per_site(), []
    if isinstance(by_site.shape, tuple) and by_site.shape != given.shape:
        forms.append(Form(by_site.shape, by_site.given, True))
    if isinstance(given.shape, dict):  # whose keys may not cover the sites, as a single number does
        forms += [Form((given.given,), given.given), *(form._replace(shape=()) for form in forms)]
    else:
        forms += [Form(given.shape, given.given), Form((), given.given)]
        if len(given.shape) > 1 and given.shape[0] == 1:  # the labels of a single compartment
            forms.append(Form(given.shape[1:], given.given))
    return sorted(dict.fromkeys(forms), key=lambda form: (-math.prod(form.shape), -len(form.shape)))


def form_of(key: Hashable, given: Input, shape: tuple[int, ...], leading: int | None) -> Form:
    """That of an array with so many ``leading`` axes for cases, or with as few as will do."""
    forms = forms_of(given)
    for form in forms:
        count = len(shape) - len(form.shape)
        if count >= 0 and shape[count:] == form.shape and leading in (None, count):
            return form
    shapes = " or ".join(str(form.shape) for form in forms)
    raise ModelError(f"Wrong shape for {key!r}: each case needs {shapes}, but the array has {shape}.")
