"""A process that decodes JPEG frames, since GDCM may print, hang or abort on damaged data.

It reads pickled (file content or None for the same again, frame) and answers with pixels or None.
"""

import os
import pickle
import sys
from contextlib import suppress

MAX_MEMORY = 4 * 2**30


def serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints stays out of the answers
    from io import BytesIO

    from pydicom import dcmread
    from pydicom.pixels import pixel_array

    with suppress(ImportError, ValueError, OSError):  # not on every system
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # a core file would hold the header
        resource.setrlimit(resource.RLIMIT_DATA, (MAX_MEMORY, MAX_MEMORY))
    dataset = None
    while True:
        content, frame = pickle.load(sys.stdin.buffer)
        try:
            if content is not None:
                dataset = None
                dataset = dcmread(BytesIO(content), force=True)
            pixels = None if dataset is None else pixel_array(dataset, index=frame)
        except Exception:
            pixels = None
        pickle.dump(pixels, answers)
        answers.flush()


if __name__ == "__main__":
    serve()
