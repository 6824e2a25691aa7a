"""The ways in which a run, or one process's part in it, can end."""

from enum import StrEnum


class Status(StrEnum):
    """How a run ended. The values are the words of a result's `status`, which docs/results.md explains."""

    CONVERGED = "converged"
    INACCURATE = "inaccurate"
    MAX_STEPS = "max_steps"
    TIMEOUT = "timeout"
    DIVERGED = "diverged"
    FAILED = "failed"
    INTERRUPTED = "interrupted"
    REMOVED = "removed"  # only an agent's process ends this way
    REFUSED = "refused"  # an agent's process or a comparison's cell can end this way
    NOT_RUN = "not_run"  # only a comparison's cell has this status

    @property
    def is_cut_short(self) -> bool:
        """Whether the run was stopped from outside, so that it can be resumed."""
        return self in (Status.TIMEOUT, Status.INTERRUPTED)
