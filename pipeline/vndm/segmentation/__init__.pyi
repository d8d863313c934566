from .export import read_export as read_export
from .export import read_stack as read_stack
from .files import segment_file as segment_file
from .mask import CineMask as CineMask
from .mask import segment as segment
