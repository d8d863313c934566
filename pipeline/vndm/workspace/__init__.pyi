from .create import init_workspace as init_workspace
from .experiments import expected_time as expected_time
from .fingerprints import write_fingerprints as write_fingerprints
from .template import ORIGIN as ORIGIN
from .template import TEMPLATE as TEMPLATE
from .template import origin_of as origin_of
from .upgrade import upgrade_workspace as upgrade_workspace
