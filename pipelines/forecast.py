"""What the head of the input says about a run before it starts. Nothing here imports Beam."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from beam_greedi.distributed.census import Census
from beam_greedi.distributed.certificate import PASSES
from beam_greedi.distributed.job import Job
from beam_greedi.errors import InputError
from beam_greedi.objectives.coverage import Coverage
from beam_greedi.objectives.exemplar import ExemplarClustering
from beam_greedi.objectives.feature_based import FeatureBased
from beam_greedi.pipelines.sentences import counted, listed, size
from beam_greedi.pipelines.side_files import ItemWeights
from beam_greedi.pipelines.task import HEAD_ROWS, Target, Task, vector_part
from beam_greedi.rows import POSITION, Rows, take
from beam_greedi.transforms import storage

# How many times over the local runner holds the solver's columns: by default, and when a runner is named.
_COPIES, _COPIES_IF_NAMED = 2, 5
_CGROUPS = Path("/sys/fs/cgroup")


@dataclass(frozen=True)
class Forecast:
    task: Task
    sound: Rows  # the head's usable rows, as the solver sees them
    rows: int  # in the whole input
    doubt: float  # the factor by which that count may be off

    @classmethod
    def of(cls, task: Task) -> "Forecast":
        head, dataset = task.head, task.dataset
        objective, constraint = task.problem.objective, task.problem.constraint
        bad = {fault.row for part in (objective, constraint) for fault in part.faults(head)}
        usable = take(head, [row for row in range(len(head)) if row not in bad]) if bad else head
        carried = usable.schema.names if constraint.columns is None else constraint.columns
        columns = {**objective.project(usable), **{name: usable[name] for name in carried}}
        sound = pa.table({**columns, POSITION: np.arange(len(usable))})
        if dataset.kind == "graph":
            return cls(task, sound, max(dataset.rows, len(head)), 8)
        if len(head) < HEAD_ROWS:
            return cls(task, sound, len(head), 1)
        if dataset.format in ("parquet", "npy", "fvecs"):  # each file's header counts its rows
            return cls(task, sound, dataset.rows, 1 if storage.exists(dataset.pattern) else 1.5)
        return cls(task, sound, dataset.rows, 2)

    def job(self, factor: float = 1) -> Job:
        """The job as it will be planned, if the input has `factor` times the expected rows."""
        task = self.task
        if not len(self.sound):
            raise InputError(f"the first {len(task.head):,} rows are all bad, so they give no plan")
        head = Census.of(self.sound, task.problem.objective)

        def scaled(rows: float) -> Census:
            count = max(1, round(rows * factor))
            return replace(head, rows=count, bytes=head.bytes * count // head.rows)

        target = scaled(task.target.dataset.rows) if task.target else None
        return Job.of(task.problem, task.settings, scaled(self.rows * head.rows / len(task.head)), target)

    def check_plan(self) -> None:
        """Refuses now what the run would refuse after reading everything, however far off the count is."""
        if len(self.sound) < len(self.task.head) or self.task.dataset.kind == "graph":
            return  # bad rows are the run's to report, and a graph's head does not show its size
        try:
            self.job()
        except InputError:
            for factor in (1 / self.doubt, self.doubt):
                with suppress(InputError):
                    self.job(factor)
                    return
            raise

    def local_memory(self, named_runner: bool = False) -> float:
        task = self.task
        rows = self.rows + (task.target.dataset.rows if task.target else 0)
        held = rows * (self.sound.nbytes / max(len(self.sound), 1) + 8)  # 8 for the key
        held = task.dataset.bytes if task.dataset.kind == "graph" else held
        return float(held * (_COPIES_IF_NAMED if named_runner else _COPIES))

    def check_memory(self, named_runner: bool) -> None:
        if (needed := self.local_memory(named_runner)) > (available := machine_memory()):
            instead = "leave out --runner, " if self.local_memory() <= available else ""
            raise InputError(
                f"the local runner would need about {size(needed)} for this input, and this machine allows "
                f"{size(available)}: {instead}use --runner=FlinkRunner or --runner=DataflowRunner, "
                "or use fewer --features"
            )

    def briefing(self) -> list[str]:
        """What the run will read, and what its user should know before waiting for it."""
        task = self.task
        dataset, objective = task.dataset, task.problem.objective
        rows = counted(self.rows, "node" if dataset.kind == "graph" else "row")
        columns = "all columns" if objective.columns is None else listed(objective.columns)
        width = f" ({counted(part.width, 'number')} a row)" if (part := vector_part(objective)) else ""
        beside = [task.target, *(part.weights for part in objective.parts if isinstance(part, Coverage))]
        inputs = [dataset, *(each.dataset for each in beside if isinstance(each, Target | ItemWeights))]
        notices = dict.fromkeys(notice for each in inputs for notice in each.notices)
        lines = [
            f"Input: {'about ' * (self.doubt > 1)}{rows}, read as {dataset.format}",
            f"Objective: {objective.name}, on {columns}{width}",
            *(f"Note: {notice}" for notice in notices),
        ]
        if task.settings.certify and objective.decomposable:
            pairs = self.rows * (task.target.dataset.rows if task.target else self.rows)
            lines.append(f"Note: certifying takes up to {PASSES} passes over all {pairs:,} pairs of rows")
        return lines + self._scale_warning()

    def _scale_warning(self) -> list[str]:
        part = vector_part(self.task.problem.objective)
        if part is None or part.normalize != "none" or isinstance(part, FeatureBased) or len(self.sound) < 2:
            return []
        if isinstance(part, ExemplarClustering) and part.metric in ("haversine", "precomputed"):
            return []
        matrix = part.matrix(self.sound[: max(16, (1 << 19) // part.width)])
        if not isinstance(matrix, np.ndarray):
            return []  # sparse counts are uneven by nature
        variances = matrix.var(axis=0, dtype=np.float64)
        widest = int(variances.argmax())
        others, share = np.delete(variances, widest), variances[widest] / (variances.sum() or 1)
        if share < 0.5 or not others.any() or variances[widest] < 100 * np.median(others[others > 0]):
            return []
        name = repr(part.names[widest]) if len(part.names) == part.width else f"the number at index {widest}"
        return [
            f"Warning: {name} holds {int(100 * share)}% of the variance, so the other features hardly count. "
            "--normalize standard puts them all on one scale"
        ]

    def plan(self) -> list[str]:
        """What `greedi plan` prints."""
        job = self.job()
        plan, most = job.plan, job.problem.constraint.most
        shards = f"{plan.shards:,}, of about {counted(-(-plan.rows // plan.shards), 'row')} each"
        return [
            *self.briefing(),
            f"Picks: {f'at most {min(most, plan.rows):,}' if most else 'as many as the constraints allow'}",
            f"Plan: {plan.name}, with the solver {job.problem.solver.name}",
            f"Shards: {shards}",
            f"Leaves: {plan.leaves:,}",
            f"Rounds: {plan.rounds}",
            f"Memory: about {size(plan.memory)} for each thread of a worker. The local runner also holds "
            f"about {size(self.local_memory())} of rows, and this machine allows {size(machine_memory())}",
        ]


def machine_memory() -> float:
    """In bytes: the physical memory, or the tightest limit of a control group that holds this process."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controller, path = line.split(":", 2)
            name = "memory.limit_in_bytes" if controller else "memory.max"  # versions 1 and 2
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents) if controller in ("", "memory") else ():
                with suppress(OSError, ValueError):
                    limits.append(int((_CGROUPS / controller / folder / name).read_text()))
    return min(limits)
