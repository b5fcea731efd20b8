"""Whether two features are latitude and longitude in degrees, in that order."""

import re
from collections.abc import Sequence

import numpy as np

from beam_greedi.data.extent import Extent

_LATITUDE = re.compile(r"(?i)(?<![a-z])lat(?![a-z])|latitude")
_LONGITUDE = re.compile(r"(?i)(?<![a-z])(lon|lng|long)(?![a-z])|longitude")


def longitude_first(names: Sequence[str]) -> bool:
    words = [re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name) for name in names]
    return len(words) == 2 and bool(_LONGITUDE.search(words[0]) and _LATITUDE.search(words[1]))


def place_warnings(names: Sequence[str], extent: Extent) -> tuple[str, ...]:
    warnings = []
    if extent.box is not None and 0 < np.abs(extent.box).max() <= np.pi:
        warnings.append(
            "every latitude and longitude is within π of 0, so they look like radians, and they are taken as degrees: "
            "convert them with numpy.degrees"
        )
    if [name.lower() for name in names] == ["x", "y"]:
        swapped = ",".join(names[::-1])
        warnings.append(
            f"{names[0]!r} is taken for the latitude; if it is the longitude, use --features {swapped}"
        )
    return tuple(warnings)
