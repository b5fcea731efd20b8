"""What every composite is made of: a plain function applied to parcels, and `GroupByKey`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindows

from beam_greedi.memory import Footprint, allocator
from beam_greedi.threads import cores, pmap, team
from beam_greedi.transforms.local import shares_cores
from beam_greedi.transforms.parcel import Carrier, Derived, Parcel, joined

KEYED = tuple[int, Any]


class Count(NamedTuple):
    """Yielded by a step's function to raise a counter."""

    name: str
    amount: int


class Tagged(NamedTuple):
    """Yielded by a step's function to send a value to one of its further outputs."""

    tag: str
    value: Any


class Beside(NamedTuple):
    """Yielded by a step's function in place of `join(its input, value)`, which would store that input again."""

    value: Any
    join: Callable[[Any, Any], Any]


@dataclass(frozen=True)
class All:
    """Marks a side input that the function wants as a list."""

    parcels: Any


@dataclass(frozen=True)
class Needed:
    """Marks a side input without which the step does nothing, as it does where the value fails the `test`."""

    parcels: Any
    test: Callable[[Any], bool] | None = None


class Step(beam.ParDo):
    """Runs the generator `function(value, *arguments)` on each parcel's value, and wraps what it yields.

    An argument that is a PCollection of at most one parcel arrives as that value, or as None.
    A `keyed` output (the main one, or those named) takes `(int, value)`, of any size, for a `GroupByKey`;
    the step after that gets `(int, list of values)`. `final` says that no other step reads the input.
    `Tagged` values need `with_outputs`. A `Footprint` that the function yields tells a local run what later steps need.
    """

    def __init__(
        self,
        function: Callable[..., Iterable[Any]],
        *arguments: Any,
        keyed: bool | Sequence[str] = False,
        final: bool = False,
    ) -> None:
        carrier, tags = Carrier(), ("main",) * keyed if isinstance(keyed, bool) else keyed
        tests = {at: each.test for at, each in enumerate(arguments) if isinstance(each, Needed)}
        self._work = _Work(function, carrier, tags, final, tests)
        super().__init__(_Run(self._work), *(_side(argument, carrier) for argument in arguments))
        if tags:
            further = {tag: KEYED for tag in tags if tag != "main"}
            self.with_output_types(KEYED if "main" in tags else Any, **further)

    def expand(self, parcels: Any) -> Any:
        self._work.shared = shares_cores(parcels.pipeline)
        return super().expand(parcels)


def _side(argument: Any, carrier: Carrier) -> Any:
    if isinstance(argument, All):
        return beam.pvalue.AsList(argument.parcels)
    if isinstance(argument, Needed):
        argument = argument.parcels
    if isinstance(argument, beam.PCollection):
        return beam.pvalue.AsSingleton(argument, default_value=None)
    return carrier.constant(argument)


def _opened(argument: Any) -> Any:
    if isinstance(argument, list):
        return [parcel.open() for parcel in argument]
    return None if argument is None else argument.open()


class _Run(beam.DoFn):
    """Takes as many elements at a time as it has threads."""

    def __init__(self, work: "_Work") -> None:
        self._work = work

    def display_data(self) -> dict[str, Any]:
        return {"function": f"{self._work.function.__module__}.{self._work.function.__name__}"}

    def start_bundle(self) -> None:
        self._threads = self._work.threads()
        self._waiting: list[Iterator[Count | Tagged]] = []
        self._arguments: list[Any] | None = None

    def process(self, element: Any, *arguments: Any) -> Any:
        if self._arguments is None:
            self._arguments = [_opened(argument) for argument in arguments]
        if self._work.applies(self._arguments):
            # A group's values can be read only during this call.
            element = (element[0], list(element[1])) if isinstance(element, tuple) else element
            self._waiting.append(self._work.outputs(element, self._arguments))
        if len(self._waiting) == self._threads:
            runs, self._waiting = self._waiting, []
            yield from _emitted(self._work.finished(runs), lambda output: output)

    def finish_bundle(self) -> Any:
        yield from _emitted(self._work.finished(self._waiting), GlobalWindows.windowed_value)
        self._waiting, self._arguments = [], None
        pa.default_memory_pool().release_unused()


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
    tests: dict[int, Callable[[Any], bool] | None]  # of the needed arguments
    shared: bool = True  # whether other bundles run on the same cores

    def threads(self) -> int:
        store = self.carrier.store
        return min(cores(self.shared), store.allowance.threads if store else cores())

    def applies(self, arguments: list[Any]) -> bool:
        return all(
            arguments[at] is not None and (not test or test(arguments[at])) for at, test in self.tests.items()
        )

    def finished(self, runs: list[Iterator[Count | Tagged]]) -> Iterator[Count | Tagged]:
        if len(runs) == 1 and not self.carrier.store:  # only Beam can take these outputs off our hands
            while True:
                with self._team():
                    output = next(runs[0], None)
                if output is None:
                    return
                yield output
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
            with team(self.threads()):
                yield
        finally:
            allocator.reset(token)

    def outputs(self, element: Any, arguments: list[Any]) -> Iterator[Count | Tagged]:
        if isinstance(element, Parcel):
            given = element.open_once() if self.final else element.open()
        else:  # a group, or an impulse
            given = (element[0], joined(element[1])) if element else None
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
                if tag in self.keyed:
                    yield from (Tagged(tag, (value[0], record)) for record in self.carrier.cut(value[1]))
                else:
                    yield Tagged(tag, self.carrier.wrap(value))


class AddUp(beam.PTransform):
    """A global combine of parcels whose values add up with `+`, in any order. No parcel gives none."""

    def expand(self, parcels: Any) -> Any:
        return parcels | "Combine" >> beam.CombineGlobally(_add_up).without_defaults()


def _add_up(parcels: Iterable[Any]) -> Any:
    values = [parcel.open() for parcel in parcels if parcel is not None]
    return Parcel(sum(values[1:], values[0])) if values else None
