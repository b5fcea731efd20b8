"""What every composite is made of: a plain function applied to parcels, and `GroupByKey`."""

import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.metrics import Metrics
from apache_beam.options.pipeline_options import DirectOptions
from apache_beam.transforms.window import GlobalWindows

from beam_greedi.threads import cores, pmap, team
from beam_greedi.transforms.parcel import Parcel, by_reference, from_bytes, to_bytes

_CHUNK = 2 << 20  # bytes; Flink's sorter refuses records of about 10 MB


class Count(NamedTuple):
    """Yielded by a step's function to raise a counter."""

    name: str
    amount: int


class Aside(NamedTuple):
    """Yielded by a step's function to send a value to one of its further outputs."""

    tag: str
    value: Any


@dataclass(frozen=True)
class All:
    """Marks a side input that the function wants as a list."""

    parcels: Any


class Step(beam.PTransform):
    """Runs the generator `function(value, *arguments)` on each parcel's value, and wraps what it yields.

    An argument that is a PCollection of at most one parcel arrives as that value, or as None.
    A `keyed` step yields `(int, value)`, of any size, for a `GroupByKey`; the step after that gets
    `(int, list of values)`. `final` says that no other step reads the input.
    """

    def __init__(
        self,
        function: Callable[..., Iterable[Any]],
        *arguments: Any,
        tags: Sequence[str] = (),
        keyed: bool = False,
        final: bool = False,
    ) -> None:
        super().__init__()
        self._function, self._arguments = function, arguments
        self._tags, self._keyed, self._final = tags, keyed, final

    def expand(self, parcels: Any) -> Any:
        # On a cluster the runner gives each core a bundle of its own, which leaves room for one thread each.
        local = type(parcels.pipeline.runner).__name__ in ("FnApiRunner", "SwitchingDirectRunner")
        shared = not local or parcels.pipeline.options.view_as(DirectOptions).direct_num_workers != 1
        run = _Run(self._function, shared, self._keyed, self._final)
        step = beam.ParDo(run, *map(_side, self._arguments))
        if self._keyed:
            step = step.with_output_types(tuple[int, Any])
        return parcels | "Run" >> (step.with_outputs(*self._tags, main="main") if self._tags else step)


def _side(argument: Any) -> Any:
    if isinstance(argument, All):
        return beam.pvalue.AsList(argument.parcels)
    if isinstance(argument, beam.PCollection):
        return beam.pvalue.AsSingleton(argument, default_value=None)
    return Parcel(argument)


def _opened(argument: Any) -> Any:
    if isinstance(argument, list):
        return [parcel.open() for parcel in argument]
    return None if argument is None else argument.open()


class _Run(beam.DoFn):
    """Takes as many elements at a time as it has threads."""

    def __init__(
        self, function: Callable[..., Iterable[Any]], shared: bool, keyed: bool, final: bool
    ) -> None:
        self._function, self._shared, self._keyed, self._final = function, shared, keyed, final

    def __dir__(self) -> list[str]:
        # Beam reads the signature of every method listed here, many times a step, in search of state.
        return ["process"]

    def display_data(self) -> dict[str, Any]:
        return {"function": f"{self._function.__module__}.{self._function.__name__}"}

    def start_bundle(self) -> None:
        self._threads = cores(self._shared)
        self._waiting: list[Any] = []
        self._arguments: tuple[Any, ...] = ()

    def process(self, element: Any, *arguments: Any) -> Any:
        if isinstance(element, Parcel):
            self._waiting.append(element.use_up() if self._final else element.open())
        else:  # a group, or an impulse
            self._waiting.append((element[0], joined(element[1])) if element else None)
        self._arguments = arguments
        if len(self._waiting) == self._threads:
            yield from self._flush(lambda output: output)

    def finish_bundle(self) -> Any:
        yield from self._flush(GlobalWindows.windowed_value)
        self._arguments = ()

    def _flush(self, windowed: Callable[[Any], Any]) -> Iterator[Any]:
        if not self._waiting:
            return
        arguments = [_opened(argument) for argument in self._arguments]
        with team(self._threads):
            results = pmap(lambda value: list(self._function(value, *arguments)), self._waiting)
        self._waiting = []
        for output in (output for outputs in results for output in outputs):
            if isinstance(output, Count):
                Metrics.counter("beam_greedi", output.name).inc(output.amount)
            elif isinstance(output, Aside):
                yield beam.pvalue.TaggedOutput(output.tag, windowed(Parcel(output.value)))
            elif self._keyed:
                yield from (windowed((output[0], part)) for part in cut(output[1]))
            else:
                yield windowed(Parcel(output))


def cut(value: Any) -> Iterator[Any]:
    """A value as records that any runner can shuffle."""
    if by_reference():
        yield Parcel(value)
        return
    data, token = to_bytes(value), uuid.uuid4().bytes
    for start in range(0, len(data), _CHUNK):
        yield token, start, data[start : start + _CHUNK]


def joined(parts: Iterable[Any]) -> list[Any]:
    """The values whose records these are."""
    values, chunks = [], defaultdict(list)
    for part in parts:
        if isinstance(part, Parcel):
            values.append(part.use_up())
        else:
            chunks[part[0]].append(part[1:])
    while chunks:
        values.append(from_bytes(b"".join(data for _, data in sorted(chunks.popitem()[1]))).open())
    return values


class AddUp(beam.PTransform):
    """A global combine of parcels whose values add up with `+`, in any order. No parcel gives none."""

    def expand(self, parcels: Any) -> Any:
        return parcels | "Combine" >> beam.CombineGlobally(_add_up).without_defaults()


def _add_up(parcels: Iterable[Any]) -> Any:
    values = [parcel.open() for parcel in parcels if parcel is not None]
    return Parcel(sum(values[1:], values[0])) if values else None
