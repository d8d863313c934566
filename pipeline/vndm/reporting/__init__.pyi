from .loading import load as load
from .outputs import write_result as write_result
from .recovery import Recovery as Recovery
