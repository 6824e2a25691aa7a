"""Sends a verifier's questions to the agents and collects their answers, round by round."""

from collections.abc import Callable, Sequence
from typing import Generic

from saddlenet.broker.protocol.questions import Answer, Question
from saddlenet.verification.verifier import Dialogue, Found


class Inquiry(Generic[Found]):
    """Holds a verifier's dialogue with the agents.

    When it has no more `questions`, `finish` passes its finding to `take`.
    """

    def __init__(self, dialogue: Dialogue[Found], take: Callable[[Found], None]) -> None:
        self._dialogue = dialogue
        self._take = take
        self._answers: dict[int, Answer] = {}
        self.questions: Sequence[Question] = ()
        self._go_on(lambda: next(dialogue))

    def take_answer(self, agent: int, answer: Answer) -> bool:
        """Keep an answer, and return whether it completes the round. `questions` are then those of the next round."""
        self._answers[agent] = answer
        if len(self._answers) < len(self.questions):
            return False
        answers = [self._answers.pop(agent) for agent in range(len(self.questions))]
        self._go_on(lambda: self._dialogue.send(answers))
        return True

    def _go_on(self, next_round: Callable[[], Sequence[Question]]) -> None:
        try:
            self.questions = next_round()
        except StopIteration as end:
            self.questions = ()
            self._found: Found = end.value

    def finish(self) -> None:
        self._take(self._found)
