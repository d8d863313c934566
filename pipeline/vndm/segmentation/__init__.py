"""A mask from the short-axis cine.

In: an export's cines, or a NIfTI stack. Out: labels for cavity, wall and RV, with their error and
findings. Only `network` and `inference` import torch.
"""

import lazy_loader

# The interface is listed in __init__.pyi. Each name loads when it is first used.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
