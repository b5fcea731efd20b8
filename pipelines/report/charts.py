"""The report's two charts, as SVG. The style sheet gives them their colours."""

import math
from collections.abc import Sequence

import numpy as np

from beam_greedi.data.rows import Floats, Ints
from beam_greedi.pipelines.report.projection import View

_WIDTH, _HEIGHT = 420, 300  # narrow, so that the text is still legible when a phone shrinks it
_CURVE_POINTS, _NUMBERED = 200, 10


def curve(values: Floats, name: str, chance: tuple[Ints, Floats] | None = None) -> str:
    """`values[i]` is the loss or value of the first i + 1 picks. `chance` has random subsets' sizes and losses."""
    count = len(values)
    # Starting at a two-hundredth of a large k keeps the first few losses from flattening all the others.
    ks = np.unique(np.linspace(count / _CURVE_POINTS, count, _CURVE_POINTS).round().astype(int).clip(1))
    marks = [1, *(mark for mark in _ticks(0, count) if mark.is_integer() and 1 < mark <= count)]
    ticks = _ticks(
        min(0.0, float(values[ks - 1].min())), max(0.0, values[ks - 1].max(), *(chance[1] if chance else ()))
    )
    labels = [_short(tick) for tick in ticks]
    left, right, top, bottom = 12 + 7 * max(map(len, labels)), _WIDTH - 26, 26, _HEIGHT - 42

    def x(k: float) -> float:
        return left + (right - left) * (k - 1) / max(count - 1, 1)

    def y(value: float) -> float:
        return bottom - (bottom - top) * (value - ticks[0]) / (ticks[-1] - ticks[0])

    points = " ".join(f"{x(k):.1f},{y(values[k - 1]):.1f}" for k in ks)
    parts = [
        *(f'<path class="grid" d="M{left} {y(tick):.1f}H{right}"/>' for tick in ticks),
        *(_text(left - 7, y(tick) + 4, label, "end") for tick, label in zip(ticks, labels, strict=True)),
        *(_text(x(mark), bottom + 18, _short(mark)) for mark in marks),
        _text(4, 12, name, "start"),
        _text((left + right) / 2, _HEIGHT - 5, "picks"),
        f'<polygon class="area" points="{x(ks[0]):.1f},{y(0):.1f} {points} {x(count):.1f},{y(0):.1f}"/>',
        f'<polyline class="curve" points="{points}"/>',
        f'<circle class="pick" cx="{x(count):.1f}" cy="{y(values[-1]):.1f}" r="4"/>',
    ]
    if chance and len(chance[0]) > 1:
        others = " ".join(f"{x(k):.1f},{y(value):.1f}" for k, value in zip(*chance, strict=True))
        parts += [
            f'<polyline class="chance" points="{others}"/>',
            _text(right, y(chance[1][-1]) - 8, "random", "end"),
        ]
    return _svg(f"The {name} against the number of picks", parts)


def scatter(view: View, titles: Sequence[str]) -> str:
    """The last points are the picks, one for each of the `titles`, which are already escaped."""
    points = view.points.astype(np.float64)
    room = np.array([_WIDTH - 32, _HEIGHT - 32])
    per_unit = np.ptp(points, axis=0) / room
    per_unit = np.maximum(per_unit, per_unit.max() * (1 if view.to_scale else 1e-6))
    centred = (points - (points.min(axis=0) + points.max(axis=0)) / 2) / np.where(per_unit > 0, per_unit, 1)
    places = (centred * [1, -1] + [_WIDTH / 2, _HEIGHT / 2]).round(1).tolist()
    rows, picks = places[: len(places) - len(titles)], places[len(places) - len(titles) :]
    radius = 4 if len(picks) <= 100 else 2.5
    parts = [f'<path class="rows" d="{"".join(f"M{x} {y}h0" for x, y in rows)}"/>']
    parts += [
        f'<circle class="pick" cx="{x}" cy="{y}" r="{radius}"><title>{title}</title></circle>'
        for (x, y), title in zip(picks, titles, strict=True)
    ]
    numbered: list[list[float]] = []
    for rank, place in enumerate(picks[:_NUMBERED], 1):
        if all(math.dist(place, other) > 14 for other in numbered):
            numbered.append(place)
            parts.append(f'<text class="rank" x="{place[0]}" y="{place[1] - 6:.1f}">{rank}</text>')
    return _svg("A sample of the rows, with the picks marked", parts)


def _ticks(low: float, high: float) -> list[float]:
    """About five round numbers that span the range."""
    span = high - low if high - low > 1e-300 else 1.0
    unit = 10.0 ** math.floor(math.log10(span / 5))
    step = next(unit * factor for factor in (1, 2, 5, 10, 20) if span <= 6 * unit * factor)
    return [index * step for index in range(math.floor(low / step), math.ceil((low + span) / step) + 1)]


def _short(value: float) -> str:
    for scale, suffix in ((1e9, "G"), (1e6, "M")):
        if scale <= abs(value) < 1000 * scale:
            return f"{value / scale:g}{suffix}"
    return f"{value:,g}"


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{text}</text>'


def _svg(label: str, parts: list[str]) -> str:
    return f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{label}">{"".join(parts)}</svg>'
