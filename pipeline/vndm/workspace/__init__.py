"""Folders in which the pipeline runs on the installed library."""

from vndm.workspace.create import init_workspace
from vndm.workspace.template import TEMPLATE

__all__ = ["TEMPLATE", "init_workspace"]
