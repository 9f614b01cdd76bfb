"""The standard workloads. An iteration is one model call over HTTP and one tool call, both stored."""

from typing import NamedTuple


class Workload(NamedTuple):
    agents: int
    turns: int
    #: Seconds that a model call takes.
    latency: float = 0
    #: Bytes of padding in a tool result.
    pad: int = 0

    @property
    def goal(self) -> str:
        return f"turns={self.turns} latency={self.latency} pad={self.pad}"

    def check(self, answers: list[str]) -> None:
        if answers != [str(self.turns - 1)] * self.agents:
            raise SystemExit(f"wrong answers to {self.goal}: {set(answers)}")


WARM_UP = Workload(20, 3)
WORKLOADS = {
    "latency": Workload(1, 50),
    "throughput": Workload(200, 10),
    "fleet": Workload(1000, 5, latency=2),
    "storage": Workload(1, 100, pad=2000),
}
CROWD = Workload(2000, 10)
PLAN_SIZES = (100, 1000)
