"""The ways in which a run, or one process's part in it, can end."""

from enum import StrEnum


class Status(StrEnum):
    """The values are the words of a result's `status`. See docs/results.md."""

    CONVERGED = "converged"
    INACCURATE = "inaccurate"
    MAX_STEPS = "max_steps"
    TIMEOUT = "timeout"
    DIVERGED = "diverged"
    FAILED = "failed"
    INTERRUPTED = "interrupted"
    # Only an agent's process ends with one of these two.
    REMOVED = "removed"
    REFUSED = "refused"

    @property
    def is_cut_short(self) -> bool:
        """Whether the run was stopped from outside, so that it can be resumed."""
        return self in (Status.TIMEOUT, Status.INTERRUPTED)
