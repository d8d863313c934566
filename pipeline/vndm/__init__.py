"""3D heart wall motion and strain from tagged MRI.

The public Python surface is `recover`, `Recovery` and `VndmError`. The subpackages are internal.
"""

from typing import Any

from vndm.core.errors import VndmError

__version__ = "0.4.0.dev0"
__all__ = ["Recovery", "VndmError", "__version__", "recover"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `vndm --help` need not load torch.
    if name in ("recover", "Recovery"):
        from vndm.study import api

        return getattr(api, name)
    raise AttributeError(f"module 'vndm' has no attribute '{name}'")
