"""Writing traffic's pages from the templates beside this file."""

import functools

from crnflow._units import KM_H_PER_M_S, SECONDS_PER_HOUR
from crnflow.drawing.pages import Templates

write_page = functools.partial(
    Templates("crnflow.traffic._figures").write_page,
    KM_H_PER_M_S=KM_H_PER_M_S,
    SECONDS_PER_HOUR=SECONDS_PER_HOUR,
)
