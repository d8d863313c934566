from .run import compare as compare
