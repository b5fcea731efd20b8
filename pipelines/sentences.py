"""A result in words, the same on the terminal and in the report."""

from collections.abc import Mapping, Sequence
from typing import Any

from beam_greedi.pipelines.copy_sentences import avoided_findings, copy_findings, is_dedup, search_findings
from beam_greedi.pipelines.index_folder import index_findings
from beam_greedi.pipelines.kernel_sentences import is_herded, kernel_findings
from beam_greedi.pipelines.label_findings import label_findings
from beam_greedi.pipelines.text_sentences import text_findings
from beam_greedi.pipelines.tradeoffs import tradeoffs
from beam_greedi.runtime.sizes import sizes

_DISTANCES = {
    "sqeuclidean": "squared distance",
    "euclidean": "distance",
    "cosine": "cosine distance",
    "manhattan": "Manhattan distance",
    "haversine": "distance in kilometres",
    "jaccard": "Jaccard distance",
    "hamming": "Hamming distance",
}
_VALUES = {  # what each objective's value is
    "coverage": "the items that the picks cover, by number or by weight",
    "cut": "the edges from the picks to the other nodes, by number or by weight",
    "information-gain": "what the picks tell a Gaussian process, in nats",
    "dpp": "the logarithm of their kernel's determinant, which is higher for picks that are less alike",
    "feature-based": "how much the picks have of many features",
    "graph-cut": "the picks' similarity to all rows, less that to each other",
}


def number(value: float) -> str:
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.6g}"


def rough(value: float) -> str:
    return number(float(f"{value:.3g}"))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def minimizes_loss(summary: Mapping[str, Any]) -> bool:
    """Whether to report the loss and not the value, to which the far phantom adds an arbitrary constant."""
    return bool(
        summary["objective"] in ("exemplar", "k-center")
        and summary["parameters"].get("phantom") == "far"
        and summary["size"] > 0
    )


def headline(summary: Mapping[str, Any]) -> str:
    if is_dedup(summary):
        earlier = f", beside {summary['rows_kept']:,} kept earlier" if summary["rows_kept"] else ""
        return f"Kept {summary['size']:,} of {counted(summary['rows_read'], 'row')}{earlier}"
    kept = f", beside {summary['rows_kept']:,} kept" if summary["rows_kept"] else ""
    return f"Picked {summary['size']:,} of {counted(summary['rows_read'], 'row')}{kept}"


def _could_add(summary: Mapping[str, Any], setting: str) -> bool:
    return setting in summary.get("could_add", ())


def _approximations(summary: Mapping[str, Any]) -> list[str]:
    """What an index may have missed."""
    lines = []
    searched_pairs = "close_pairs_found_estimate" in summary
    if searched_pairs and summary["all_pairs_compared"]:
        return ["All pairs were compared.", *_with_advice(summary, _close_picks(summary))]
    if searched_pairs and (share := summary["close_pairs_found_estimate"]) is not None:
        lines.append(f"The search found {share:.1%} of the close pairs, as far as a sample shows.")
    elif searched_pairs:
        lines.append("The search may have missed some close pairs. A sample held too few to say how many.")
    if summary["plan"] == "close":
        lines += _close_picks(summary)
    elif summary["plan"] == "cut" and not summary["exact"]:
        lines.append(
            "To save time, a row was compared only with the rows near it, so it may miss a few neighbours."
        )
    elif not summary["exact"] and summary["loss"] is not None:
        lines.append(
            "To save time, a row was compared only with the picks near it, so the true loss is a little lower."
        )
    return _with_advice(summary, lines)


def _close_picks(summary: Mapping[str, Any]) -> list[str]:
    if summary["exact"] or summary.get("loss_exact") or summary["loss"] is None:
        return []
    return ["A row's close pick is not always its nearest, so the true loss can be lower."]


def _with_advice(summary: Mapping[str, Any], lines: list[str]) -> list[str]:
    if lines and _could_add(summary, "exact"):
        effect = "compares all pairs" if is_dedup(summary) else "avoids that"
        return [*lines[:-1], f"{lines[-1]} --exact true {effect}."]
    return lines


def _coverage(summary: Mapping[str, Any]) -> list[str]:
    """Of a run with a radius."""
    lines = []
    noun = "customer" if "customers" in summary else "row"
    if "first_come_size" in summary:
        lines.append(
            f"Keeping each row that no earlier pick covers would take {summary['first_come_size']:,} picks."
        )
    if unreachable := summary.get("rows_unreachable", 0):
        lines.append(
            f"No site is within the radius of {unreachable:,} of the {counted(summary['customers'], noun)}."
        )
    if left := summary.get("rows_uncovered", 0) - unreachable:
        noun = f"further {noun}" if unreachable else noun
        lines.append(f"The limits may leave up to {counted(left, noun)} beyond the radius.")
    return lines


def _value(summary: Mapping[str, Any]) -> str:
    """Beside kept rows, the value is only what the new picks add."""
    line = f"The value of {summary['objective']} is {number(summary['value'])}"
    if summary["loss"] is not None:
        return f"{line}, and the loss {number(summary['loss'])}."
    if summary["rows_kept"]:
        return f"{line}, beyond that of the kept rows."
    return f"{line}: {_VALUES[summary['objective']]}." if summary["objective"] in _VALUES else f"{line}."


def _proof(summary: Mapping[str, Any]) -> list[str]:
    """How close to the best possible the picks are known to be. Where nothing is known, summary.json says why."""
    if summary["certificate"]:
        return [f"Certified: {summary['certificate']}."]
    if summary["guarantee_ratio"] is not None:
        return [f"Guaranteed: its value is {summary['guarantee']}."]
    if summary["objective"] == "exemplar" and summary["exact"] and _could_add(summary, "certify"):
        return ["To learn how close that is to the best possible subset, add --certify true."]
    return []


def findings(summary: Mapping[str, Any]) -> list[str]:
    """How good the selection is, and whatever else its user must not miss."""
    if is_dedup(summary):
        return [
            *copy_findings(summary),
            *_approximations(summary),
            *search_findings(summary),
            *_on_the_input(summary),
        ]
    if is_herded(summary):
        lines = kernel_findings(summary)
    elif minimizes_loss(summary):
        distance = _DISTANCES.get(summary["parameters"]["metric"], "cost")
        which = "highest" if summary["objective"] == "k-center" else "mean"
        lines = [
            f"The loss is {number(summary['loss'])}: the {which} {distance} from a row to its nearest pick."
        ]
    else:
        lines = [_value(summary)]
    lines += _approximations(summary) + search_findings(summary) + _coverage(summary)
    if chance := summary["random_loss_estimate"]:
        saved = 1 - summary["loss"] / chance
        lines.append(
            f"A random subset of this size has a loss of about {rough(chance)}, estimated from a sample. "
            f"This one's is {abs(saved):.0%} {'lower' if saved >= 0 else 'higher'}."
        )
    lines += tradeoffs(summary) + _proof(summary)
    if summary["stop_reason"] != "k reached":
        lines.append(f"It stopped there: {summary['stop_reason']}.")
    return [*label_findings(summary), *avoided_findings(summary), *lines, *_on_the_input(summary)]


def _on_the_input(summary: Mapping[str, Any]) -> list[str]:
    return [*text_findings(summary), *index_findings(summary), *_skipped(summary)]


def _skipped(summary: Mapping[str, Any]) -> list[str]:
    if not (skipped := summary["rows_skipped"] + summary.get("target_rows_skipped", 0)):
        return []
    listing = "skipped.csv" if skipped <= sizes().skipped_in_one_file else "the folder skipped-rows"
    return [f"Skipped {counted(skipped, 'bad row')}: {listing} has the reasons."]
