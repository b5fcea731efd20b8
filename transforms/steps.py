"""What every composite is made of: a plain function applied to parcels, and `GroupByKey`."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
import numpy as np
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.options.pipeline_options import DirectOptions
from apache_beam.transforms.window import GlobalWindows

from beam_greedi.memory import Footprint, allocator
from beam_greedi.threads import cores, pmap, team
from beam_greedi.transforms.local import is_direct
from beam_greedi.transforms.parcel import Carrier, Parcel, joined


class Count(NamedTuple):
    """Yielded by a step's function to raise a counter."""

    name: str
    amount: int


class Tagged(NamedTuple):
    """Yielded by a step's function to send a value to one of its further outputs."""

    tag: str
    value: Any


@dataclass(frozen=True)
class All:
    """Marks a side input that the function wants as a list."""

    parcels: Any


@dataclass(frozen=True)
class Needed:
    """Marks a side input without which the step does nothing."""

    parcels: Any


class Step(beam.PTransform):
    """Runs the generator `function(value, *arguments)` on each parcel's value, and wraps what it yields.

    An argument that is a PCollection of at most one parcel arrives as that value, or as None.
    A `keyed` output (the main one, or those named) takes `(int, value)`, of any size, for a `GroupByKey`;
    the step after that gets `(int, list of values)`. `final` says that no other step reads the input.
    A `Footprint` that the function yields tells a local run what later steps need.
    """

    def __init__(
        self,
        function: Callable[..., Iterable[Any]],
        *arguments: Any,
        tags: Sequence[str] = (),
        keyed: bool | Sequence[str] = False,
        final: bool = False,
    ) -> None:
        super().__init__()
        self._function, self._arguments, self._tags, self._final = function, arguments, tags, final
        self._keyed = ("main",) * keyed if isinstance(keyed, bool) else tuple(keyed)

    def expand(self, parcels: Any) -> Any:
        # On a cluster the runner gives each core a bundle of its own, which leaves room for one thread each.
        pipeline, carrier = parcels.pipeline, Carrier()
        shared = not is_direct(pipeline) or pipeline.options.view_as(DirectOptions).direct_num_workers != 1
        needed = [at for at, argument in enumerate(self._arguments) if isinstance(argument, Needed)]
        run = _Run(self._function, carrier, shared, self._keyed, self._final, needed)
        step = beam.ParDo(run, *(_side(argument, carrier) for argument in self._arguments))
        outputs = parcels | "Run" >> (step.with_outputs(*self._tags, main="main") if self._tags else step)
        for tag in self._keyed:
            (outputs[tag] if self._tags else outputs).element_type = beam.typehints.KV[int, Any]
        return outputs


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


@dataclass(eq=False)
class _Run(beam.DoFn):
    """Takes as many elements at a time as it has threads."""

    function: Callable[..., Iterable[Any]]
    carrier: Carrier
    shared: bool
    keyed: Sequence[str]
    final: bool
    needed: Sequence[int]

    def display_data(self) -> dict[str, Any]:
        return {"function": f"{self.function.__module__}.{self.function.__name__}"}

    def start_bundle(self) -> None:
        store = self.carrier.store
        self._threads = min(cores(self.shared), store.allowance.threads if store else cores())
        self._waiting: list[Any] = []
        self._arguments: list[Any] | None = None

    def process(self, element: Any, *arguments: Any) -> Any:
        if any(arguments[at] is None for at in self.needed):
            return
        if self._arguments is None:
            self._arguments = [_opened(argument) for argument in arguments]
        # A group's values can be read only during this call.
        self._waiting.append((element[0], list(element[1])) if isinstance(element, tuple) else element)
        if len(self._waiting) == self._threads:
            yield from self._flush(lambda output: output)

    def finish_bundle(self) -> Any:
        yield from self._flush(GlobalWindows.windowed_value)
        if self._arguments is not None:
            pa.default_memory_pool().release_unused()
        self._arguments = None

    def _flush(self, windowed: Callable[[Any], Any]) -> Iterator[Any]:
        runs, self._waiting = [self._outputs(element) for element in self._waiting], []
        for output in self._in_team(runs):
            if isinstance(output, Count):
                Metrics.counter("beam_greedi", output.name).inc(output.amount)
            elif output.tag == "main":
                yield windowed(output.value)
            else:
                yield beam.pvalue.TaggedOutput(output.tag, windowed(output.value))

    def _in_team(self, runs: list[Iterator[Any]]) -> Iterator[Any]:
        if len(runs) == 1 and not self.carrier.store:  # outputs that only Beam can take off our hands
            while True:
                with self._team():
                    output = next(runs[0], None)
                if output is None:
                    return
                yield output
        if runs:
            with self._team():
                results = pmap(list, runs)
            yield from (output for outputs in results for output in outputs)

    @contextmanager
    def _team(self) -> Iterator[None]:
        token = allocator.set(store.empty if (store := self.carrier.store) else np.empty)
        try:
            with team(self._threads):
                yield
        finally:
            allocator.reset(token)

    def _outputs(self, element: Any) -> Iterator[Count | Tagged]:
        if isinstance(element, Parcel):
            element = element.open_once() if self.final else element.open()
        else:  # a group, or an impulse
            element = (element[0], joined(element[1])) if element else None
        for output in self.function(element, *(self._arguments or ())):
            if isinstance(output, Count):
                yield output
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
