"""Where the stages keep their outputs, relative to the workspace."""

from pathlib import Path

DATA = Path("data")
PHANTOM = DATA / "phantom"
PREPROCESS = DATA / "preprocess"
FIT = DATA / "fit"
SYNTHESIZE = DATA / "synthesize"
CLIP = DATA / "clip"
TRAIN = DATA / "train"
ROLLOUT = DATA / "rollout"
REFINE = DATA / "refine"
BASELINE = DATA / "baseline"
EVALUATE = DATA / "evaluate"
RECOVER = DATA / "recover"
METRICS = Path("metrics")
