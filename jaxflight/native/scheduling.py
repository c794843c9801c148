"""This pass puts the operations of a program in the order in which their operands will be ready.

A processor runs operations out of order, but looks only about a hundred ahead. One long chain, such as that from a
position to a density, fills those places with operations that wait. Other work then has to stand between its links.
"""

import heapq
import itertools

from jaxflight.native.ssa import Value

# The cycles from the start of an operation to its result, roughly, and the number that can start in one cycle.
_LATENCIES = {"mul": 3, "fma": 4, "load": 5, "div": 13, "sqrt": 20, "view": 0}
_USUAL_LATENCY = 2
_STARTS_PER_CYCLE = 3
# A longer run keeps its order, since too many of its values would be held at once.
_LONGEST_RUN = 1000
# Nothing moves past one of these.
_BARRIERS = ("store", "outer", "loop", "switch", "cases")


def schedule(statements: list[Value]) -> list[Value]:
    """Give the live statements of a region, in a better order."""
    live = (value for value in statements if value.live)
    ordered: list[Value] = []
    for is_barrier, group in itertools.groupby(live, lambda value: value.op in _BARRIERS):
        run = list(group)
        ordered += run if is_barrier or len(run) > _LONGEST_RUN else _schedule_run(run)
    return ordered


def _schedule_run(run: list[Value]) -> list[Value]:
    """Order operations that have no effects, by list scheduling: at each moment, the first that is ready comes next."""
    places = {value: place for place, value in enumerate(run)}
    users: list[list[int]] = [[] for _ in run]
    missing_operands = [0] * len(run)
    for place, value in enumerate(run):
        for arg in value.args:
            if arg in places:
                users[places[arg]].append(place)
                missing_operands[place] += 1

    ready_at = [0.0] * len(run)
    # These two are heaps. An operation waits from when its operands have started until their results are there.
    ready = [place for place, count in enumerate(missing_operands) if not count]
    waiting: list[tuple[float, int]] = []
    cycle = 0.0
    ordered: list[Value] = []
    while ready or waiting:
        if not ready:
            cycle = max(cycle, waiting[0][0])
        while waiting and waiting[0][0] <= cycle:
            _, place = heapq.heappop(waiting)
            heapq.heappush(ready, place)

        place = heapq.heappop(ready)
        ordered.append(run[place])
        result_at = cycle + _LATENCIES.get(run[place].op, _USUAL_LATENCY)
        for user in users[place]:
            ready_at[user] = max(ready_at[user], result_at)
            missing_operands[user] -= 1
            if not missing_operands[user]:
                heapq.heappush(waiting, (ready_at[user], user))
        cycle += 1 / _STARTS_PER_CYCLE
    return ordered
