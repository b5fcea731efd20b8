"""The compiled greedy under a constraint that only Python can answer for.

Greedy runs ahead without asking, and the constraint is then asked about all those picks at once. A pick that it
refuses has wrongly lowered its neighbours' gains. So greedy runs ahead only down to a bar just below the best score,
and starts again from the admitted picks until nothing is left above that bar. Every pick then scores nearly as much
as the best that the constraint admits, as in threshold greedy (Badanidiyuru and Vondrák 2014).
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from beam_greedi.constraints.arrays import LimitArrays
from beam_greedi.data.rows import Floats, Ints
from beam_greedi.solvers.compiled import compiled_greedy, pay_for, savings_alone

_STEP = 0.1  # the share of the best score by which the bar lies below it


def greedy_while_asking(
    graph: Any,
    paid: Floats,
    weights: Floats,
    most: int,
    admit: Callable[[Ints], Ints],
    *,
    among: Ints,
    bonus: Floats,
    divisors: Floats,
    limits: LimitArrays,
) -> tuple[Ints, Ints]:
    """The picks, and the candidates that `admit` refused. No candidate is asked about twice.

    `admit` gets candidates in order, and gives those that fit beside all that it gave before.
    """
    paid = paid.copy()
    picks = among[:0]
    asked = np.zeros(len(bonus), bool)
    while len(picks) < most and len(among):
        scores = (savings_alone(graph, paid, weights, among) + bonus[among]) / divisors[among]
        bar = scores.max() - _STEP * abs(scores.max())
        high = among[scores >= bar]
        while len(picks) < most:
            terms: dict[str, Any] = {"bonus": bonus, "divisors": divisors, "limits": limits, "bar": bar}
            ahead = compiled_greedy(
                graph, paid, weights, most - len(picks), among=high[~asked[high]], **terms
            )
            if not len(ahead):
                break
            asked[ahead] = True
            admitted = admit(ahead)
            pay_for(graph, paid, weights, admitted)
            limits = limits.after(admitted)
            picks = np.append(picks, admitted)
        among = among[~asked[among] & limits.fit(among)]
    asked[picks] = False
    return picks, np.flatnonzero(asked)
