"""All that one call of a public verb would ask of a GPU, program by program.

count = count_verb(lambda: mx.simulate(mx.preset("rahman-4.3"), paths=2**20))
print(count.table())
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from benchmarks.counting import cuda, hlo, pretend, sample
from benchmarks.counting.hlo import Cost


@dataclass(frozen=True)
class Count:
    log: pretend.Log
    costs: dict[pretend.Program, Cost]  # of all its calls

    @property
    def total(self) -> Cost:
        """The programs' own costs, and the waits of the host for their results."""
        return sum(self.costs.values(), Cost(waits=self.log.waits))

    def table(self) -> str:
        """Return a row for each name of a program, the most launches first."""
        calls: Counter[str] = Counter()
        costs: dict[str, Cost] = defaultdict(Cost)
        for program, cost in self.costs.items():
            calls[program.name] += self.log.on_gpu[program]
            costs[program.name] += cost

        rows = [f"  {'':30}   Calls  Launches   Waits        MB  Open loops"]
        for name in sorted(costs, key=lambda name: -costs[name].launches):
            rows.append(_row(name, calls[name], costs[name]))
        rows.append(_row("All, with the host's reads", calls.total(), self.total))
        log = self.log
        rows.append(
            f"  The host sends {log.bytes_sent / 1e6:,.1f} MB, reads "
            f"{log.bytes_read / 1e6:,.1f} MB, and runs {log.on_host.total()} programs."
        )
        return "\n".join(rows)


def _row(name: str, calls: int, cost: Cost) -> str:
    megabytes = (cost.bytes + cost.path_bytes) / 1e6
    return (
        f"  {name:30}{calls:8,}{cost.launches:10,}{cost.waits:8,}{megabytes:10,.0f}"
        f"{cost.open_loops:12,}"
    )


def count_verb(verb: Callable[[], object]) -> Count:
    """Run the verb, and compile for an A100 each program that it ran on the GPU."""
    with pretend.watching() as log, sample.advancing_a_sample():
        verb()
    if not log.on_gpu:
        raise RuntimeError("The verb ran nothing on the GPU.")

    costs = {}
    for program, calls in log.on_gpu.items():
        compiled = cuda.compile_for_a100(program)
        costs[program] = hlo.cost_of(compiled.hlo, compiled.thunks) * calls
    return Count(log, costs)
