"""The registration of a study's planes to its mask.

In: the wall, and a table's tags or a scan's early images. Out: their offset, and a finding if the
mask would fit better stretched, extended or mirrored.
"""

import lazy_loader

# The interface is listed in __init__.pyi. Each name loads when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
