"""Why an agent's own problem was not solved. Each message continues "agent 'a' failed: "."""


class LocalSolveError(RuntimeError):
    """An agent's own sub-problem has no solution, or none was found."""


class NoFeasiblePoint(LocalSolveError):
    def __init__(self) -> None:
        super().__init__("its bounds and constraints have no point in common; relax one")


class NoLeastValue(LocalSolveError):
    def __init__(self) -> None:
        super().__init__("its own cost falls without limit at the current prices; add bounds")


class OutOfIterations(LocalSolveError):
    def __init__(self, solver: str, count: int) -> None:
        super().__init__(
            f"{solver} did not solve its own problem in {count:,} iterations. "
            "Its numbers may differ too much in size; rescale them, or tighten very wide bounds"
        )
