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
    REMOVED = "removed"  # only of an agent's process
    REFUSED = "refused"  # of an agent's process, or of a comparison's cell
    NOT_RUN = "not_run"  # only of a comparison's cell

    @property
    def is_cut_short(self) -> bool:
        """Whether the run was stopped from outside, so that it can be resumed."""
        return self in (Status.TIMEOUT, Status.INTERRUPTED)
