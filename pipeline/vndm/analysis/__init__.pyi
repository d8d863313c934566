from .measures import CardiacMeasures as CardiacMeasures
from .measures import analyse as analyse
from .scores import score_frames as score_frames
from .uncertainty import standard_errors_of as standard_errors_of
