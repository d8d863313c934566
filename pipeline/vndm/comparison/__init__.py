"""Comparing groups or visits of a cohort.

In: the tables that `vndm cohort` wrote. Out: comparison.csv, a page and figures.
"""

import lazy_loader

# The interface is listed in __init__.pyi. Each name loads when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
