"""What every composite is made of: a plain function applied to parcels, and `GroupByKey`."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import apache_beam as beam
import pyarrow as pa
from apache_beam.metrics import Metrics
from apache_beam.transforms.window import GlobalWindows

from beam_greedi.data.flow import Beside, Count, Function, Tagged
from beam_greedi.runtime.memory import Footprint
from beam_greedi.transforms.engine.parcel import Composite, Derived, LeanDoFn, Parcel, Parcels, T
from beam_greedi.transforms.engine.receipts import Receipts
from beam_greedi.transforms.engine.side_inputs import Argument, Arguments
from beam_greedi.transforms.engine.store import Store, current_store

_KEYED = tuple[int, Any]


class Step(beam.ParDo):
    """Runs the generator `function(value, *arguments)` on each parcel's value, and makes parcels of what it yields.

    An argument that is a PCollection of at most one parcel arrives as that value, or as None. `Tagged` values
    need `with_outputs`. A `Footprint` that the function yields tells the store what later steps will need.

    keyed: True for the main output, or the names of outputs. Those take `(int, value)` of any size, for a
        `GroupByKey`. The function of the step after that gets `(int, list of values)`.
    adding: that list holds only the sum of the values, which is made as they arrive.
    streamed: an iterator takes the place of that list, and fetches the values as they are needed.
    relays: only groups with a negative key go to the function. The others' records pass on unread.
    final: no other step reads the input, so each value can be freed once it is read.
    lasting: several steps read the keyed output, so none of them frees it.
    main: the input that it will be applied to. Knowing that can spare the graph some edges: see `ordering`.
    """

    def __init__(
        self,
        function: Function[Any],
        *arguments: Any,
        keyed: bool | Sequence[str] = False,
        final: bool = False,
        adding: bool = False,
        streamed: bool = False,
        relays: bool = False,
        lasting: bool = False,
        main: Parcels[Any] | None = None,
    ) -> None:
        if isinstance(keyed, bool):
            keyed = ["main"] if keyed else []
        store = current_store()
        given = Arguments(arguments, store, main)
        options = keyed, final, adding, streamed, relays, lasting
        run = _Run(function, given.for_workers, given.needed, store, *options)
        super().__init__(run, *given.passed)
        self.waits_for = frozenset(given.waits_for)
        if "main" in keyed:
            self.with_output_types(_KEYED)

    def give_receipts(self, receipts: Receipts) -> None:
        """Lets it remove its input from the shared folder."""
        run: _Run = self.fn  # type: ignore[has-type]
        self.fn = self.dofn = replace(run, receipts=receipts)

    def type_check_inputs(self, parcels: Any) -> None:
        """A step takes any input, and Beam is slow to find that out."""

    def with_outputs(self, *tags: str, **options: Any) -> Any:
        if keyed := self.fn.keyed:  # Beam warns unless all outputs have a type, or none
            types = {tag: _KEYED if tag in keyed else Any for tag in ("main", *tags)}
            self.with_output_types(types.pop("main"), **types)
        return super().with_outputs(*tags, **options)


@dataclass(eq=False)
class _Run(LeanDoFn):
    """Collects a batch of elements, so that the store can run the function on several at once."""

    function: Function[Any]
    arguments: list[Argument]
    needed: list[int]  # the places of those without which it does nothing
    store: Store
    keyed: Sequence[str]
    final: bool
    adding: bool
    streamed: bool
    relays: bool
    lasting: bool
    receipts: Receipts | None = None  # where it may remove its input from a shared folder

    def display_data(self) -> dict[str, Any]:
        return {"function": f"{self.function.__module__}.{self.function.__name__}"}

    def start_bundle(self) -> None:
        self._tasks: list[Iterator[Count | Tagged]] = []
        self._values: list[Any] | None = None  # of the arguments

    def process(self, element: Any, *passed: Any) -> Any:
        """Beam parses this method's source for every step, so it is kept short."""
        return self._collect(element, passed)

    def _collect(self, element: Any, passed: tuple[Any, ...]) -> Iterator[Any]:
        if self._values is None:
            pairs = list(zip(self.arguments, passed, strict=True))
            if any(self.arguments[at].value(passed[at], self.store) is None for at in self.needed):
                return
            self._values = [argument.value(parcels, self.store) for argument, parcels in pairs]
        if isinstance(element, tuple):  # Beam lets a group's records be read only during this call
            key, records = element
            if self.relays and key >= 0:
                yield from ((key, record) for record in records)
                return
            element = Parcel((key, [_sum(self.store.read(records))])) if self.adding else (key, list(records))
        outputs = self._outputs(element, self._values)
        self._tasks.append(self.receipts.once(element, outputs) if self.receipts else outputs)
        if len(self._tasks) >= self.store.batch_size:
            yield from self._run_batch(lambda value: value)

    def finish_bundle(self) -> Any:
        if self._tasks:
            yield from self._run_batch(GlobalWindows.windowed_value)
        self._values = None
        pa.default_memory_pool().release_unused()

    def teardown(self) -> None:
        for argument in self.arguments:
            argument.held = None

    def _run_batch(self, windowed: Callable[[Any], Any]) -> Iterator[Any]:
        outputs = self.store.run(self._tasks)
        self._tasks = []
        for output in outputs:
            if isinstance(output, Count):  # Beam's counters work only in the bundle's own thread
                Metrics.counter("beam_greedi", output.name).inc(output.amount)
            elif output.tag == "main":
                yield windowed(output.value)
            else:
                yield beam.pvalue.TaggedOutput(output.tag, windowed(output.value))

    def _outputs(self, element: Any, arguments: list[Any]) -> Iterator[Count | Tagged]:
        with self.store.writer() as write:
            for output in self.function(self._opened(element), *arguments):
                tag, value = output if isinstance(output, Tagged) else ("main", output)
                if isinstance(output, Count):
                    yield output
                elif isinstance(output, Footprint):
                    self.store.reserve(output)
                elif isinstance(output, Beside):
                    yield Tagged(tag, Derived(output.join, element, self.store.put(output.value)))
                elif tag in self.keyed:
                    for record in write(value[1]):
                        yield Tagged(tag, (value[0], self.store.lasting(record) if self.lasting else record))
                else:
                    yield Tagged(tag, self.store.put(value))

    def _opened(self, element: Any) -> Any:
        if isinstance(element, Parcel):
            return element.open_once() if self.final else element.open()
        if not isinstance(element, tuple):  # an impulse
            return None
        key, records = element
        if self.streamed:
            return key, self.store.read(records)
        values = list(self.store.read(records))
        records.clear()
        return key, values


def _sum(values: Iterator[Any]) -> Any:
    return functools.reduce(operator.add, values, next(values, None))


class AddUp(Composite):
    """A global combine of parcels whose values add up with `+`, in any order. Without parcels, it gives none."""

    def expand(self, parcels: Parcels[T]) -> Parcels[T]:
        return parcels | "Combine" >> beam.CombineGlobally(_add_up).without_defaults()


def _add_up(parcels: Iterable[Any]) -> Any:
    total = _sum(parcel.open() for parcel in parcels if parcel is not None)
    return None if total is None else Parcel(total)
