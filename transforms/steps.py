"""The two moves that every composite is made of: apply a function to parcels, and gather them by key."""

import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.metrics import Metrics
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

    An argument that is a PCollection of at most one parcel arrives as that value, or as None. `final` says
    that no other step reads the input.
    """

    def __init__(
        self,
        function: Callable[..., Iterable[Any]],
        *arguments: Any,
        tags: Sequence[str] = (),
        final: bool = False,
    ) -> None:
        super().__init__()
        self._function, self._arguments, self._tags, self._final = function, arguments, tags, final

    def expand(self, parcels: Any) -> Any:
        arguments, self._arguments = [_side(argument) for argument in self._arguments], ()
        # On a cluster the runner gives each core a bundle of its own, so one thread each is all there is room for.
        options = parcels.pipeline.options.view_as(beam.options.pipeline_options.DirectOptions)
        local = type(parcels.pipeline.runner).__name__ in ("FnApiRunner", "SwitchingDirectRunner")
        shared = not local or options.direct_num_workers != 1
        step = beam.ParDo(_Run(self._function, shared, self._final), *arguments)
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

    def __init__(self, function: Callable[..., Iterable[Any]], shared: bool, final: bool) -> None:
        self._function, self._shared, self._final = function, shared, final

    def display_data(self) -> dict[str, Any]:
        return {"function": f"{self._function.__module__}.{self._function.__name__}"}

    def start_bundle(self) -> None:
        self._threads = cores(self._shared)
        self._waiting: list[Parcel] = []
        self._arguments: tuple[Any, ...] = ()

    def process(self, parcel: Parcel, *arguments: Any) -> Iterator[Any]:
        self._waiting.append(parcel)
        self._arguments = arguments
        if len(self._waiting) == self._threads:
            yield from self._flush(lambda output: output)

    def finish_bundle(self) -> Iterator[Any]:
        yield from self._flush(GlobalWindows.windowed_value)
        self._arguments = ()

    def _flush(self, windowed: Callable[[Any], Any]) -> Iterator[Any]:
        if not self._waiting:
            return
        arguments = [_opened(argument) for argument in self._arguments]

        def run(parcel: Parcel) -> list[Any]:
            return list(self._function(parcel.use_up() if self._final else parcel.open(), *arguments))

        with team(self._threads):
            results = pmap(run, self._waiting)
        self._waiting = []
        for output in (output for outputs in results for output in outputs):
            if isinstance(output, Count):
                Metrics.counter("beam_greedi", output.name).inc(output.amount)
            elif isinstance(output, Aside):
                yield beam.pvalue.TaggedOutput(output.tag, windowed(Parcel(output.value)))
            else:
                yield windowed(Parcel(output))


class Gather(beam.PTransform):
    """`GroupByKey` for parcels of `(int, value)` of any size. Gives parcels of `(int, list of values)`."""

    def expand(self, pairs: Any) -> Any:
        return (
            pairs
            | "Cut" >> beam.FlatMap(_cut).with_output_types(tuple[int, Any])
            | "GroupByKey" >> beam.GroupByKey()
            | "Join" >> beam.Map(_join)
        )


def _cut(parcel: Parcel) -> Iterator[tuple[int, Any]]:
    key, value = parcel.use_up()
    if by_reference():
        yield key, Parcel(value)
        return
    data, token = to_bytes(value), uuid.uuid4().bytes
    for start in range(0, len(data), _CHUNK):
        yield key, (token, start, data[start : start + _CHUNK])


def _join(group: tuple[int, Iterable[Any]]) -> Parcel:
    values, chunks = [], defaultdict(list)
    for part in group[1]:
        if isinstance(part, Parcel):
            values.append(part.use_up())
        else:
            chunks[part[0]].append(part[1:])
    while chunks:
        values.append(from_bytes(b"".join(data for _, data in sorted(chunks.popitem()[1]))).open())
    return Parcel((group[0], values))


class AddUp(beam.PTransform):
    """A global combine of parcels whose values add up with `+`, in any order. No parcel gives none."""

    def expand(self, parcels: Any) -> Any:
        return parcels | "Combine" >> beam.CombineGlobally(_add_up).without_defaults()


def _add_up(parcels: Iterable[Any]) -> Any:
    values = [parcel.open() for parcel in parcels if parcel is not None]
    return Parcel(sum(values[1:], values[0])) if values else None


class Once(beam.PTransform):
    """One empty parcel, for a step that must run exactly once on its side inputs."""

    def expand(self, pipeline: Any) -> Any:
        return pipeline | "Start" >> beam.Impulse() | "Wrap" >> beam.Map(_nothing)


def _nothing(_: bytes) -> Parcel:
    return Parcel(None)
