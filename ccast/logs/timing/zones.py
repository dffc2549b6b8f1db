"""Take the time zones off a column of dates: offsets such as +01:00, and names such as CDT."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ccast.logs.cells import distinct
from ccast.logs.spelling import OFFSET, ZONE_NAME
from ccast.rows import Array

SAMPLE_CELLS = 200  # cells at the top, in which a zone is looked for
ZONE_HOURS = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "BST": 1,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "MSK": 3,
    "SAST": 2,
    "HKT": 8,
    "SGT": 8,
    "JST": 9,
    "KST": 9,
    "NZST": 12,
    "NZDT": 13,
    "AWST": 8,
    "ACST": 9.5,
    "ACDT": 10.5,
    "AEST": 10,
    "AEDT": 11,
    "NST": -3.5,
    "NDT": -2.5,
    "AST": -4,
    "ADT": -3,
    "EST": -5,
    "EDT": -4,
    "CST": -6,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "AKST": -9,
    "AKDT": -8,
}
"""Hours ahead of UTC. A name that North America shares with other places has its American meaning."""

_ZONED = rf"(?P<clock>:\d\d(?:\.\d+)?(?: ?[AaPp][Mm])?) ?(?P<zone>{OFFSET}|{ZONE_NAME})(?P<year>(?: \d{{4}})?)$"
_OFFSET = re.compile(r"[A-Z]*([+-])(\d\d??):?(\d\d)?")


@dataclass(frozen=True)
class Zones:
    offsets: Array  # (rows,) seconds by which the times as written are ahead of UTC
    names: tuple[str, ...] = ()  # those among them, such as CDT, that stand for a place's own clock


def split_zones(text: pa.ChunkedArray) -> tuple[pa.ChunkedArray, Zones | None]:
    """The cells without their zones, and the zones, or None if there are none or one has a name that is not known."""
    if not pc.any(pc.match_substring_regex(text[:SAMPLE_CELLS], _ZONED)).as_py():
        return text, None
    bare = pc.replace_substring_regex(text, _ZONED, r"\1\3")
    spellings, which = distinct(pc.struct_field(pc.extract_regex(text, _ZONED), "zone").fill_null(""))
    hours = np.array([_hours(zone) for zone in spellings])
    if any(zone and np.isnan(ahead) for zone, ahead in zip(spellings, hours, strict=True)):
        return bare, None
    offsets = 3600 * pd.Series(hours[which]).ffill().bfill().to_numpy()
    return bare, Zones(offsets, tuple(zone for zone in spellings if ZONE_HOURS.get(zone)))


def _hours(zone: str) -> float:
    if offset := _OFFSET.fullmatch(zone):
        sign, hours, minutes = offset.groups("0")
        return (int(hours) + int(minutes) / 60) * (-1 if sign == "-" else 1)
    return ZONE_HOURS.get(zone, np.nan)
