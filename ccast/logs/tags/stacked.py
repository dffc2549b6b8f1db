"""Refuse to read as one series a column in which the readings of several tags are stacked."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from ccast.logs.tags.channels import Channel, Labels, is_value_name
from ccast.rows import Array, Codes

MIN_SAME_TIME_SHARE = 0.4  # the share of rows with the time of the row before; two tags in one scan give a half
MIN_NEW_LABEL_SHARE = 0.9  # the share of those rows that have another label too
TAKE_TURNS = 0.3  # the share of rows on which the label changes; a mode changes far less often
YEAR = 3.2e7  # seconds; a clock that starts below this is a stopwatch, and labels beside it mark runs


def refuse_stacked(channel: Channel, times: Array | None, explained: Collection[int], alone: bool) -> None:
    """`times` are the channel's own. `explained` columns are a signal or mark runs; `alone`: no other is read here."""
    table = channel.origin.table
    holds_values = channel.rows is not None or is_value_name(channel.name) or (alone and len(table.names) == 3)
    for labels in channel.origin.labels:
        codes = labels.codes if channel.rows is None else labels.codes[channel.rows]
        if labels.number == channel.number or not 1 < len(np.unique(codes)) <= len(codes) / 2:
            continue
        suspect = labels.number not in explained and (labels.named or (holds_values and channel.rows is None and alone))
        if _share_times(codes, times) or (suspect and _run_side_by_side(labels, codes, times, holds_values)):
            raise ValueError(_message(channel, labels))


def _share_times(codes: Codes, times: Array | None) -> bool:
    if times is None:
        return False
    shared = np.diff(times) == 0
    return bool(shared.mean() >= MIN_SAME_TIME_SHARE and (np.diff(codes)[shared] != 0).mean() > MIN_NEW_LABEL_SHARE)


def _run_side_by_side(labels: Labels, codes: Codes, times: Array | None, holds_values: bool) -> bool:
    """Whether the labels take turns, or come in blocks that cover the same time."""
    changes = np.diff(codes) != 0
    if changes.mean() > TAKE_TURNS:
        return True
    if not holds_values or times is None:
        return holds_values and labels.named
    spans = pd.Series(times).groupby(codes).agg(["min", "max"]).sort_values("min")
    overlap = (spans["min"].to_numpy()[1:] < spans["max"].cummax().to_numpy()[:-1]).any()
    goes_back = (np.diff(times)[changes] * np.nanmedian(np.diff(times)) < 0).mean() >= 0.5
    return bool(overlap and (labels.named or (goes_back and spans["min"].min() > YEAR)))


def _message(channel: Channel, labels: Labels) -> str:
    table = channel.origin.table
    tag = labels.spellings[labels.codes[0 if channel.rows is None else channel.rows[0]]][:80]
    if channel.rows is not None:
        example = f"{channel.name},{tag}"
    else:
        example = tag if is_value_name(channel.name) or len(table.names) == 3 else f"{tag},{channel.name}"
    return (
        f"{table.name} has one row per time and {labels.name!r}, so {channel.name!r} mixes "
        f"{labels.listing(channel.rows)}. To pivot it, name a tag, as in --output {example!r}. If {labels.name!r} is "
        "a mode or marks separate runs, give it as --signal or --run"
    )
