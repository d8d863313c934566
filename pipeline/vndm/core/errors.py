"""The errors that users see."""


class VndmError(Exception):
    """A problem that the user can fix. Its message names the cause and the fix."""


class SubjectError(VndmError):
    """A problem that rejects one subject and lets the rest of a cohort go on."""
