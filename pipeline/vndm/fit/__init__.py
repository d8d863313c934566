"""The motion fit: one model and solver, with a data term for tracks and one for pixels.

In: the wall at tagging, and tracked tags or tagged images. Out: a `Motion`, which moves any point
of the wall and has a posterior covariance. docs/method.md has the equations.
"""

import lazy_loader

# The interface is listed in __init__.pyi. Each name loads when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
