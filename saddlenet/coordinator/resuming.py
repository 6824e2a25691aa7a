"""Recovers the run and its attempt from the agents' `Hello` messages, after a restart of the broker."""

from collections.abc import Sequence
from dataclasses import dataclass

from saddlenet.broker.protocol.messages import Resumption


@dataclass(frozen=True)
class ResumedRun:
    """A run that the agents are in the middle of."""

    latest: Resumption
    """The resumption that came from the process in the latest attempt."""
    now: float
    lives: list[tuple[int, int]]
    """Each agent's epoch and step clock."""
    agents_kept_running: bool
    sessions_differ: bool
    """Whether some of the running processes are in another run."""


def run_to_resume(resumptions: Sequence[Resumption | None], seats: Sequence[int], changing: bool) -> ResumedRun | None:
    """Return the run that the agents are in, or None if it is to start from its beginning.

    `resumptions` has an entry for each process.
    """
    known = [resumption for resumption in resumptions if resumption is not None]
    running = [resumption for resumption in known if resumption.running]
    all_have_checkpoints = len(known) == len(resumptions) and len({resumption.session for resumption in known}) == 1
    if not running and (changing or not all_have_checkpoints):
        return None
    latest = max(running or known, key=lambda resumption: resumption.attempt)
    known = [resumption for resumption in known if resumption.session == latest.session]
    lives = {}
    for resumption in known:
        # A process that was restarted beside others that were not needs higher stamps than it ever had.
        restarts = 1 if running and not resumption.running else 0
        for seat, (epoch, clock) in resumption.lives.items():
            lives[seat] = epoch + restarts, clock
    newcomer = 1 + max((epoch for epoch, _ in lives.values()), default=0), 0
    return ResumedRun(
        latest=latest,
        now=max(resumption.now for resumption in known),
        lives=[lives.get(seat, newcomer) for seat in seats],
        agents_kept_running=bool(running),
        sessions_differ=len({resumption.session for resumption in running}) > 1,
    )
