"""Notes the library's files whose functions a stage runs. A .pth file imports it at start-up."""

import os
import sys
import threading
from pathlib import Path

SEEN = set()


def counts(frame):
    """Not while importing, nor while params.yaml is checked, which reads every section."""
    while frame := frame.f_back:
        if frame.f_code.co_name == "load_params" or "importlib._boot" in frame.f_code.co_filename:
            return False
    return True


def note(frame, event, argument):
    file = frame.f_code.co_filename
    if file not in SEEN:
        name = file.partition(f"site-packages{os.sep}vndm{os.sep}")[2]
        if not name or counts(frame):
            SEEN.add(file)
            with Path(os.environ["VNDM_TRACE"]).open("a") as log:
                log.write(f"{os.environ['VNDM_STAGE']} {name}\n" * bool(name))


for word in sys.orig_argv:
    if word.startswith("stages."):
        os.environ["VNDM_STAGE"] = word.removeprefix("stages.")  # its workers inherit it
if {"VNDM_TRACE", "VNDM_STAGE"} <= set(os.environ):
    threading.settrace(note)
    sys.settrace(note)
