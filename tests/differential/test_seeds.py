"""Random rows under random options, with each result held to the manual by plain NumPy.

`make test` and `make test-slow` run the first seeds, and `make test-many SEEDS=0:400` runs any range.

| file | job |
|---|---|
| data.py, drawing.py | turn a seed into a case |
| running.py, rules.py | run it |
| truth.py | the manual's formulas |
| checks.py, kernels.py | the manual's promises |
| known_faults.py | the promises that the package is known to break |
"""

import os
import shlex
import traceback

import pytest

from tests.differential import checks, drawing, kernels, running  # noqa: F401 (kernels adds checks)
from tests.differential.known_faults import KNOWN_FAULTS


def seeds():
    """`12:20` is a range without its end, and `7` a single seed. Commas join several."""
    for part in os.environ["GREEDI_SEEDS"].split(","):
        first, _, end = part.partition(":")
        yield from range(int(first), int(end or int(first) + 1))


def chosen_seeds(count, quick):
    """Those that `make test-many` asks for. Otherwise the first `count`, which are slow unless they are `quick`."""
    if "GREEDI_SEEDS" in os.environ:
        return list(seeds())
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed not in quick)) for seed in range(count)]


def broken_promises(case):
    """What went wrong, under the name of each check that failed."""
    conflicts = drawing.conflict_in(case)
    try:
        result = running.run(case)
    except running.Refusal as refusal:
        # The manual lets a run end with an error where other limits keep it from its minimums.
        if case.has("at_least") and not case.limits <= {"k", "at_least", "per"}:
            conflicts += ["minimum", "at least"]
        explained = any(word in str(refusal) for word in conflicts)
        return {} if explained else {"refusal": f"it is refused: {refusal}"}
    except Exception:
        return {"crash": traceback.format_exc(limit=-4)}
    if conflicts:
        return {"refusal": f"it runs, though the manual rules it out: see {conflicts} in CONFLICTS"}

    trial, broken = checks.Trial(case, result), {}
    for name, check in checks.CHECKS.items():
        try:
            check(trial)
        except AssertionError as error:
            broken[name] = str(error)
    return broken


@pytest.mark.parametrize("seed", chosen_seeds(20, quick=range(8)))
def test_a_random_case_keeps_the_promises_of_the_manual(seed, tmp_path, monkeypatch, resize):
    monkeypatch.chdir(tmp_path)
    if seed % 4 == 3:  # as if the rows were many
        resize(compiled_rows=0)
    case = drawing.draw(seed)
    broken = broken_promises(case)
    known = [fault for fault in KNOWN_FAULTS if fault.checks & broken.keys() and fault.applies(case)]
    if not broken.keys() <= {name for fault in known for name in fault.checks}:
        lines = [str(case), *(f"{name}: {message}" for name, message in broken.items())]
        if case.interface == "command":
            lines.append(f"In {tmp_path}: greedi {shlex.join(running.command_line(case))}")
        pytest.fail("\n".join([*lines, f"To repeat it: make test-many SEEDS={seed}"]), pytrace=False)
    if known:
        pytest.xfail(" ".join(fault.reason for fault in known))


def test_the_seeds_draw_every_option_and_few_conflicts():
    cases = [drawing.draw(seed) for seed in range(300)]
    accepted = [case for case in cases if not drawing.conflict_in(case)]
    assert 0.85 * len(cases) < len(accepted) < len(cases)
    assert {name for case in accepted for name in case.options} == set(drawing.OPTIONS)
