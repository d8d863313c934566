"""3D heart wall motion and strain from tagged MRI.

The names in `__all__` are public, and docs/python.md describes them. The subpackages are internal.
"""

from importlib import import_module
from typing import Any

from vndm.core.errors import VndmError

__version__ = "0.4.0"
__all__ = ["Recovery", "VndmError", "__version__", "load", "recover", "recover_cohort", "segment"]

_HOMES = {
    "Recovery": "reporting.recovery",
    "load": "reporting.loading",
    "recover": "study.api",
    "recover_cohort": "cohort.api",
    "segment": "study.api",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `vndm --help` need not load torch.
    if name in _HOMES:
        return getattr(import_module(f"vndm.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'vndm' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
