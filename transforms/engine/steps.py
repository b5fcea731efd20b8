"""What every composite is made of: a plain function applied to parcels, and `GroupByKey`."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindows

from beam_greedi.data.flow import Beside, Count, Tagged
from beam_greedi.runtime.memory import Footprint, allocator, release_freed
from beam_greedi.runtime.sizes import Sizes, sizes, using_sizes
from beam_greedi.runtime.threads import cores, pmap, team
from beam_greedi.transforms.engine.carrier import Carrier, joined
from beam_greedi.transforms.engine.local import shares_cores
from beam_greedi.transforms.engine.parcel import Derived, Parcel
from beam_greedi.transforms.engine.side_inputs import Argument, Needed

KEYED = tuple[int, Any]
_UNCAPPED_BATCH = 8  # elements for each thread
_IDLE: list[Any] = []  # in place of the arguments of a step that has nothing to do


class Step(beam.ParDo):
    """Runs the generator `function(value, *arguments)` on each parcel's value, and wraps what it yields.

    An argument that is a PCollection of at most one parcel arrives as that value, or as None.
    A `keyed` output (the main one, or those named) takes `(int, value)`, of any size, for a `GroupByKey`;
    the step after that gets `(int, list of values)`; if it is `adding`, the list has only their sum, made as they come.
    A `streamed` one gets an iterator in place of the list, which fetches the values as they are needed.
    `final` says that no other step reads the input.
    `Tagged` values need `with_outputs`. A `Footprint` that the function yields tells a local run what later steps need.
    """

    def __init__(
        self,
        function: Callable[..., Iterable[Any]],
        *arguments: Any,
        keyed: bool | Sequence[str] = False,
        final: bool = False,
        adding: bool = False,
        streamed: bool = False,
    ) -> None:
        carrier, tags = Carrier(), ("main",) * keyed if isinstance(keyed, bool) else keyed
        tests = {at: each.test for at, each in enumerate(arguments) if isinstance(each, Needed)}
        self._work = _Work(function, carrier, tags, final, adding, streamed, tests)
        sides = [Argument.of(argument, carrier) for argument in arguments]
        super().__init__(_Run(self._work, [side for side, _ in sides]), *(passed for _, passed in sides))
        if "main" in tags:
            self.with_output_types(KEYED)

    def with_outputs(self, *tags: str, **options: Any) -> Any:
        if keyed := self._work.keyed:  # Beam warns unless all outputs have a type, or none
            kinds = {tag: KEYED if tag in keyed else Any for tag in ("main", *tags)}
            self.with_output_types(kinds.pop("main"), **kinds)
        return super().with_outputs(*tags, **options)

    def expand(self, parcels: Any) -> Any:
        self._work.shared = shares_cores(parcels.pipeline)
        return super().expand(parcels)


class _Run(beam.DoFn):
    """Takes several elements at a time, for its threads."""

    def __init__(self, work: "_Work", sides: list[Argument]) -> None:
        self._work, self._sides = work, sides

    def display_data(self) -> dict[str, Any]:
        return {"function": f"{self._work.function.__module__}.{self._work.function.__name__}"}

    def start_bundle(self) -> None:
        self._at_once = self._work.at_once()
        self._waiting: list[Iterator[Count | Tagged]] = []
        self._arguments: list[Any] | None = None

    def process(self, element: Any, *passed: Any) -> Any:
        if self._arguments is None:
            self._arguments = self._work.arguments(self._sides, passed)
        if self._arguments is not _IDLE:
            if isinstance(element, tuple):  # a group's values can be read only during this call
                values = element[1]
                element = element[0], [Parcel(_sum(joined(values)))] if self._work.adding else list(values)
            self._waiting.append(self._work.outputs(element, self._arguments))
        if len(self._waiting) == self._at_once:
            runs, self._waiting = self._waiting, []
            yield from _emitted(self._work.finished(runs), lambda output: output)

    def finish_bundle(self) -> Any:
        yield from _emitted(self._work.finished(self._waiting), GlobalWindows.windowed_value)
        self._waiting, self._arguments = [], None
        if self._work.carrier.store:  # where a step has only one bundle
            self.teardown()
            pa.default_memory_pool().release_unused()
        else:
            release_freed()

    def teardown(self) -> None:
        for side in self._sides:
            side.forget()


def _emitted(outputs: Iterable[Count | Tagged], windowed: Callable[[Any], Any]) -> Iterator[Any]:
    for output in outputs:
        if isinstance(output, Count):
            Metrics.counter("beam_greedi", output.name).inc(output.amount)
        elif output.tag == "main":
            yield windowed(output.value)
        else:
            yield beam.pvalue.TaggedOutput(output.tag, windowed(output.value))


@dataclass
class _Work:
    """A step's function, with the threads that it runs on and the wrapping of its values."""

    function: Callable[..., Iterable[Any]]
    carrier: Carrier
    keyed: Sequence[str]
    final: bool
    adding: bool
    streamed: bool
    tests: dict[int, Callable[[Any], bool] | None]  # of the needed arguments
    shared: bool = True  # whether other bundles run on the same cores
    sizes: Sizes = field(default_factory=sizes)

    def threads(self) -> int:
        store = self.carrier.store
        return min(cores(self.shared), store.allowance.threads if store else cores())

    def at_once(self) -> int:
        """Threads idle while a batch's last element ends. Only a cap on the memory needs those pauses, to tidy up."""
        store = self.carrier.store
        return self.threads() * (_UNCAPPED_BATCH if store and store.memory is None else 1)

    def arguments(self, sides: list[Argument], passed: Sequence[Any]) -> list[Any]:
        """An idle step fetches no more of them than it takes to find that out."""
        for at, test in self.tests.items():
            if (value := sides[at].value(passed[at])) is None or (test and not test(value)):
                return _IDLE
        return [side.value(each) for side, each in zip(sides, passed, strict=True)]

    def finished(self, runs: list[Iterator[Count | Tagged]]) -> Iterator[Count | Tagged]:
        if len(runs) == 1 and not self.carrier.store:  # only Beam can take these outputs off our hands
            while True:
                with self._team():
                    output = next(runs[0], None)
                if output is None:
                    release_freed()  # a bundle may be long, and its threads cannot use what others have freed
                    return
                yield output
                del output
        if runs:
            if store := self.carrier.store:
                store.tidy()
            with self._team():
                results = pmap(list, runs)
            yield from (output for outputs in results for output in outputs)

    @contextmanager
    def _team(self) -> Iterator[None]:
        token = allocator.set(store.empty if (store := self.carrier.store) else np.empty)
        try:
            with using_sizes(self.sizes), team(self.threads()):
                yield
        finally:
            allocator.reset(token)

    def outputs(self, element: Any, arguments: list[Any]) -> Iterator[Count | Tagged]:
        if isinstance(element, Parcel):
            given = element.open_once() if self.final else element.open()
        elif self.streamed:
            given = element[0], joined(element[1])
        else:  # a group, or an impulse
            given = (element[0], list(joined(element[1]))) if element else None
            if element:
                element[1].clear()
        keyed: list[Tagged] = []
        weight = 0.0
        for output in self.function(given, *arguments):
            if isinstance(output, Count):
                yield output
            elif isinstance(output, Beside):
                yield Tagged("main", Derived(output.join, element, self.carrier.wrap(output.value)))
            elif isinstance(output, Footprint):
                if store := self.carrier.store:
                    store.reserve(output)
            else:
                tag, value = output if isinstance(output, Tagged) else ("main", output)
                if tag not in self.keyed:
                    yield Tagged(tag, self.carrier.wrap(self.carrier.settled(value)))
                    continue
                value = value[0], self.carrier.settled(value[1])
                keyed.append(Tagged(tag, value))
                if (weight := weight + self.carrier.weight(value[1])) >= 1:
                    yield from self._records(keyed)
                    keyed, weight = [], 0
        yield from self._records(keyed)

    def _records(self, keyed: list[Tagged]) -> Iterator[Tagged]:
        for (tag, (key, _)), records in zip(
            keyed, self.carrier.cut([each.value[1] for each in keyed]), strict=True
        ):
            yield from (Tagged(tag, (key, record)) for record in records)


def _sum(values: Iterator[Any]) -> Any:
    return functools.reduce(operator.add, values, next(values, None))


class AddUp(beam.PTransform):
    """A global combine of parcels whose values add up with `+`, in any order. No parcel gives none."""

    def expand(self, parcels: Any) -> Any:
        return parcels | "Combine" >> beam.CombineGlobally(_add_up).without_defaults()


def _add_up(parcels: Iterable[Any]) -> Any:
    total = _sum(parcel.open() for parcel in parcels if parcel is not None)
    return None if total is None else Parcel(total)
