"""What the HTTP API says of a live network. See docs/live.md."""

from typing import Any

import numpy as np
from msgspec.structs import asdict

from saddlenet.agents.graph import Graph
from saddlenet.engines.steering import Steering
from saddlenet.results.recorder import Recorder
from saddlenet.results.result import json_ready
from saddlenet.scenarios.graph_layout import layout
from saddlenet.scenarios.inlining import profile_names
from saddlenet.scenarios.scenario import parts_of

_EVENTS = 200
_CURVES = ("steps", "seconds", "residual", "error", "x", "multipliers")


class Board:
    """Reads the recorder from the server's thread."""

    def __init__(self, recorder: Recorder, steering: Steering) -> None:
        self._recorder = recorder
        self._steering = steering
        self._drawn: tuple[Graph, list[list[float]]] | None = None

    def status(self) -> dict[str, Any]:
        recorder = self._recorder
        with recorder.lock:
            labels, spec = recorder.setting.labels, recorder.setting.spec
            point, solution, pulse, reference = (
                recorder.point,
                recorder.solutions[-1],
                recorder.pulse,
                recorder.reference,
            )
            at_rest = solution.status is not None and recorder.stage == self._steering.stage_plan.stage.number
            names = dict(zip(recorder.setting.seats, spec.names, strict=True))
            down = {names[seat] for seat in (pulse.down if pulse else ()) if seat in names}
            trouble = pulse.trouble if pulse and not at_rest and pulse.seconds > solution.at_seconds else ""
            state = ("settled" if solution.settled else "unsettled") if at_rest else "solving"
            status = {
                "scenario": labels.scenario,
                "algorithm": spec.algorithm,
                "state": state if pulse or point else "starting",
                "settled": at_rest and solution.settled,
                "message": solution.message if at_rest else trouble,
                "changes": recorder.stage,
                "steps": point.steps if point else solution.at_steps,
                "seconds": max(pulse.seconds if pulse else 0.0, point.seconds if point else 0.0),
                "tolerance": spec.tolerance,
                "residual": point and point.residuals.largest,
                "error": point and recorder.error(point, point.objective),
                "objective": solution.objective if at_rest else point and point.objective,
                "x": labels.split(recorder.visible(point.x)) if point else {},
                "multipliers": labels.priced(point.multipliers) if point else {},
                "reference": reference
                and {
                    "x": labels.split(recorder.visible(reference.x)),
                    "multipliers": labels.priced(reference.multipliers),
                },
                "agents": {
                    name: place | {"state": "down" if name in down or place["pid"] is None else "up"}
                    for name, place in recorder.placement().items()
                },
                "links": self._links(names, down),
                "events": list(map(asdict, recorder.events[-_EVENTS:])),
            }
        ready: dict[str, Any] = json_ready(status)
        return ready

    def _links(self, names: dict[int, str], down: set[str]) -> list[dict[str, object]]:
        recorder = self._recorder
        spec, seats, point, pulse = recorder.setting.spec, recorder.setting.seats, recorder.point, recorder.pulse
        measured = {(link.sender, link.receiver): link for link in (pulse.links if pulse else ())}
        clock, now = point.clock if point else 0, 1000 * (pulse.seconds if pulse else 0.0)
        cuts = [e for e in spec.settings.network.events if e.kind == "partition" and e.active(clock, now)]
        links: list[dict[str, object]] = []
        for i, j in spec.graph.links():
            link = measured.get((seats[i], seats[j]))
            state = "silent" if (link and link.silent) or {names[seats[i]], names[seats[j]]} & down else "up"
            state = "cut" if any(event.touches(i, j) for event in cuts) else state
            links.append(
                {"from": spec.names[i], "to": spec.names[j], "state": state, "rtt_ms": link and link.round_trip}
            )
        return links

    def history(self, since: int) -> dict[str, Any]:
        """The recent samples that have come after the first `since`."""
        with self._recorder.lock:
            seen, rows = self._recorder.rows_seen, list(self._recorder.recent)
            fresh = rows[max(len(rows) - (seen - since), 0) :]
            return {"next": seen, "samples": json_ready([{key: row[key] for key in _CURVES} for row in fresh])}

    def setting(self) -> dict[str, Any]:
        """What changes only with a change. No agent's own data is in it."""
        stage_plan = self._steering.stage_plan
        parts, data = parts_of(stage_plan.situation.scenario), stage_plan.situation.scenario.to_dict()
        if self._drawn is None or self._drawn[0] != parts.graph:
            self._drawn = parts.graph, np.round(layout(parts.graph), 4).tolist()
        return {
            "changes": stage_plan.stage.number,
            "decisions": [decision.name for decision in parts.problem.decisions],
            "rows": [row.name for row in parts.problem.rows],
            "places": dict(zip(stage_plan.stage.spec.names, self._drawn[1], strict=True)),
            "coupling": json_ready(data.get("coupling", {})),
            "network": json_ready(data.get("network", {})),
            "profiles": profile_names(),
        }
