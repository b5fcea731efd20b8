"""Describes the command line's options to Dataflow: `python templates/metadata.py > templates/metadata.json`."""

import json
from dataclasses import Field, fields
from typing import Any

from beam_greedi.pipelines.options import Options, truth

_PATTERNS = {int: "^-?[0-9]+$", float: "^[-+.0-9eE]+$", truth: "^(true|false)$"}
_IMAGE = {
    "name": "sdk_container_image",
    "label": "Worker image",
    "helpText": "The image that this template was built from. The workers need it too.",
}


def _parameter(option: Field[Any]) -> dict[str, Any]:
    about = option.metadata
    default = "" if option.default is None else f" (default: {str(option.default).lower()})"
    is_path = about["value"] in ("PATH", "DIR")
    pattern = "^(gs|s3)://.+$" if is_path else _PATTERNS.get(about["parse"])
    return {
        "name": option.name,
        "label": option.name.replace("_", " ").capitalize(),
        "helpText": about["help"].replace("local, gs:// or s3://", "on gs:// or s3://") + default,
        "isOptional": option.name not in ("input", "output"),
    } | ({"regexes": [pattern]} if pattern else {})


if __name__ == "__main__":
    metadata = {
        "name": "GreeDi",
        "description": "Picks a small, representative subset of data too large for one machine.",
        "parameters": [*map(_parameter, fields(Options)), _IMAGE],
    }
    print(json.dumps(metadata, indent=2))
