"""C-ESTIMATOR (the paper's Algorithm 2): update the active regime, else find a better known one, else create one."""

import numpy as np

from ccast.compiled.dispatch import direct
from ccast.filtering.change_tests import CAP
from ccast.identification import regression
from ccast.identification.regimes import guards
from ccast.identification.samples import RESOLUTION
from ccast.method import tick
from ccast.method.settings import Settings
from ccast.method.switcher import LABEL, can_split, split_cell, switch
from ccast.method.tables import RECENT, Readouts, Tables
from ccast.method.window import BLOCK, CAPACITY, CODE, DROPPED, IDLE, NEWEST, REGIME, TICKS, Window
from ccast.rows import Array, Codes

FITS = 4.0  # mean squared error, in noise variances, up to which a regime explains some rows
NOISIER = 4.0  # a regime's own variance excuses its errors up to this multiple of the active regime's
ONSET_ALLOWANCE = 0.5  # misfit per row, in dating a change
LOAD_ROWS = 4  # the latest rows, which say whether there is a load
PROOF = 12  # rows that must speak for a new regime that nothing announces
PRIMED = 20.0  # a new label brings the CUSUM of the innovations this close to its threshold
LABEL_ROWS = 200  # recent rows that say which label is the usual one
ROWS_PER_LABEL = 20  # labels that last for fewer rows than this say nothing
DECIDES = 0.6  # a label decides the regime if this share of its rows is in one
GUARD_ROWS = 2000  # rows searched for what announces a change

_take = direct(tick.take)


class Estimator:
    """The tables, and the window that they were learned from. `newest` is the last regime created, or −1."""

    def __init__(self, tables: Tables, rows: Array, settings: Settings) -> None:
        self.tables = tables
        self.window = Window(rows)
        self.settings = settings
        self.newest = -1

    def update(self, x: Array, u: Array, label: int, level: Array) -> bool:
        """Take one row. Returns whether it was idle."""
        if self.window.count == CAPACITY:
            self._spare_last_move()
        row = self.window.next_row()
        if label >= 0 and self.tables.switcher.alias[label] < 0:
            self._meet(label)
        alarm, idle = _take(self.tables, row, x, u, label, level)
        self.window.count += 1
        if alarm:
            self._change_regime()
        return idle

    def _spare_last_move(self) -> None:
        """Where a full window is about to lose the inputs' last move, make the end of the hold idle: it goes first."""
        rows, clock = self.window.rows, self.tables.stream.clock[0]
        z = rows[:, len(self.tables.stream.output) : CODE]
        elsewhere = np.flatnonzero((np.abs(z - z[-1]) > tick.MOVE * np.ptp(z, axis=0)).any(axis=1))
        if len(elsewhere) and elsewhere[-1] < (DROPPED + 1) * BLOCK:
            rows[-NEWEST - BLOCK :, IDLE] = 1
            clock["patience"] = min(clock["patience"], CAPACITY)
            clock["quiet"] = max(clock["quiet"], clock["patience"])

    def _meet(self, label: int) -> None:
        """A new label follows the usual one through the tree.

        Where the label decides the regime, it gets its own copy of that label's at once. Else it has to earn one.
        """
        switcher, clock = self.tables.switcher, self.tables.stream.clock[0]
        recent = self.window.rows[-LABEL_ROWS:]
        usual = np.bincount(recent[:, CODE].astype(np.int64) + 1).argmax() - 1
        switcher.alias[label] = switcher.alias[usual] if usual >= 0 and switcher.alias[usual] >= 0 else label
        if np.count_nonzero(switcher.alias >= 0) > 2 + self.window.count / ROWS_PER_LABEL:
            return
        clock["innovation_cusum"] = max(clock["innovation_cusum"], clock["threshold"] - PRIMED)
        v, regime = self._history(len(recent))
        own = recent[:, CODE] == usual
        relative = int(np.bincount(regime[own]).argmax())
        if (switcher.test == LABEL).any() and np.mean(regime[own] == relative) > DECIDES:
            row = np.flatnonzero(own & (regime == relative))[-1]
            _, cell = switch(switcher, -1, -1, v[row], label, int(recent[row, TICKS]))
            if can_split(switcher, cell, label):
                self._split_cell(cell, label, self._create(relative, *self._recent(0)))
                clock["innovation_cusum"] = 0.0

    def _change_regime(self) -> None:
        """Answer the alarm of either CUSUM."""
        _, readouts, _, stream = self.tables
        clock = stream.clock[0]
        active = int(clock["regime"])
        s, x = self._recent(min(RECENT, clock["dwell"], self.window.count))
        errors, loads = self._errors(s, x)
        variance = (readouts.noise + readouts.parameter_variance + RESOLUTION)[:, None]
        misfit = np.nansum(np.minimum(errors**2 / variance + np.log(variance / variance[active]), CAP), axis=2)
        if clock["innovation_cusum"] <= clock["threshold"]:  # so a likelihood ratio has fired
            target = int(stream.likelihood_cusum.argmax())
            self._enter(active, target, _onset(misfit[active] - misfit[target] - ONSET_ALLOWANCE), loads[target])
            return

        longest = int(np.clip(clock["onset"], 1, len(s)))
        since = _onset(misfit[active, -longest:] - FITS * x.shape[1] ** 0.5)
        squares = _mean(errors[:, -since:] ** 2 / np.minimum(variance, NOISIER * variance[active]), axis=1)
        target = int(np.log1p(squares).sum(axis=1).argmin())
        if target != active and squares[target].max() <= FITS:
            self._enter(active, target, since, loads[target])
        elif _is_load(errors[active, -since:], variance[active, 0]):
            clock["innovation_cusum"] = 0.0
            clock["onset"] = 0
        elif since < PROOF and not self._announced(since):
            clock["innovation_cusum"] = clock["threshold"] - PRIMED
        else:
            load = stream.output["settled"].copy()
            self._enter(active, self._create(target, s[-since:], x[-since:] - load), since, load)

    def _errors(self, s: Array, x: Array) -> tuple[Array, Array]:
        """Each regime's errors (R, rows, p) under its better load (R, p): what passed for one may have been none."""
        settled = self.tables.stream.output["settled"]
        plain = x - s @ self.tables.readouts.weights.transpose(0, 2, 1)
        without, with_load = (np.nansum((plain[:, -LOAD_ROWS:] - load) ** 2, axis=1) for load in (0.0, settled))
        loads = np.where(without < with_load, 0.0, settled)
        return plain - loads[:, None], loads

    def _announced(self, since: int) -> bool:
        """Whether a change so many rows back came with a change of label, or under a label that is new."""
        clock = self.tables.stream.clock[0]
        label = clock["label"]
        return bool(label >= 0 and (self.tables.switcher.alias[label] != label or clock["age"] < since + guards.SLACK))

    def _create(self, relative: int, s: Array, x: Array) -> int:
        """A regime that starts from its relative, free to move in the ways that regimes differ, and fitted to x."""
        fit = regression.offspring(self.tables.lags, self.tables.readouts, relative, s, x)
        regime = self.newest = self._free_slot(relative)
        readouts = self.tables.readouts
        readouts.weights[regime] = fit.weights
        readouts.cov[regime] = fit.cov
        readouts.noise[regime] = readouts.parameter_variance[regime] = fit.noise
        readouts.rows[regime] = len(s)
        readouts.last_used[regime] = self.tables.stream.clock[0]["tick"]
        return regime

    def _free_slot(self, relative: int) -> int:
        """Grow the tables by one regime, or retire the one that has gone longest unused."""
        lags, readouts, switcher, stream = self.tables
        count = len(readouts.rows)
        if count < self.settings.max_regimes:
            readouts = Readouts._make(np.concatenate([part, part[:1]]) for part in readouts)
            switcher = switcher._replace(member=np.pad(switcher.member, ((0, 0), (0, 1))))
            self.tables = Tables(lags, readouts, switcher, stream._replace(likelihood_cusum=np.zeros(count + 1)))
            return count
        retired = int(readouts.last_used.argmin())
        switcher.member[:, retired] = False
        switcher.active[switcher.active == retired] = relative
        involved = (switcher.guards["source"] == retired) | (switcher.guards["target"] == retired)
        self.tables = self.tables._replace(switcher=guards.without_guards(switcher, involved))
        return retired

    def _split_cell(self, cell: int, label: int, regime: int) -> None:
        self.tables = self.tables._replace(switcher=split_cell(self.tables.switcher, cell, label, regime))
        clock = self.tables.stream.clock[0]
        if clock["cell"] == cell:
            clock["cell"] = len(self.tables.switcher.test) - 1 - (clock["label"] == label)

    def _enter(self, source: int, target: int, since: int, load: Array) -> None:
        """Put `target` in force from `since` rows back, under this load."""
        self.window.rows[-since:, REGIME] = target
        if self.settings.transitions:
            self._record_transition(source, target, since)
        _, _, switcher, stream = self.tables
        clock, output = stream.clock[0], stream.output
        switcher.active[clock["cell"]] = target
        switcher.member[clock["cell"], target] = True
        clock["regime"] = target
        clock["dwell"] = since
        clock["quiet"] = clock["onset"] = clock["innovation_cusum"] = 0
        stream.likelihood_cusum[:] = 0.0
        output["offset"] = output["settled"] = load
        output["lasting"] *= load != 0
        for name in ("slope", "var_offset", "var_cross", "var_slope", "cusum_up", "cusum_down"):
            output[name] = 0.0

    def _record_transition(self, source: int, target: int, since: int) -> None:
        """As a cell for the label that announced it, or else as a guard."""
        switcher, clock = self.tables.switcher, self.tables.stream.clock[0]
        label = int(clock["label"])
        if self._announced(since) and can_split(switcher, clock["cell"], label):
            self._split_cell(clock["cell"], label, target)
        elif source != target:
            refuted = since + guards.SLACK >= clock["dwell"]  # the source never fitted, so what led to it was wrong
            switcher = guards.without_guards(switcher, (switcher.guards["target"] == source) & refuted)
            switcher = guards.learn_guard(switcher, *self._history(GUARD_ROWS), source, target)
            self.tables = self.tables._replace(switcher=switcher)

    def _recent(self, rows: int) -> tuple[Array, Array]:
        """The last rows' states, and their scaled measurements."""
        stream = self.tables.stream
        where = (stream.clock["tick"] + np.arange(1 - rows, 1)) % RECENT
        return stream.recent_s[where], stream.recent_x[where]

    def _history(self, count: int) -> tuple[Array, Codes]:
        """The scaled channels and the regimes of recent rows."""
        rows, lags = self.window.rows[-count:], self.tables.lags
        p = len(self.tables.stream.output)
        v = (rows[:, :CODE] - lags.centre) / lags.scale
        v[1:, :p] = v[:-1, :p].copy()
        return np.nan_to_num(v), rows[:, REGIME].astype(np.int64)


def _onset(evidence: Array) -> int:
    """How many of the latest rows give the most evidence together: the likeliest age of a change."""
    return int(evidence[::-1].cumsum().argmax()) + 1


def _mean(values: Array, axis: int) -> Array:
    """The mean of what is not NaN, and zero where all is."""
    return np.nansum(values, axis=axis) / np.maximum((~np.isnan(values)).sum(axis=axis), 1)


def _is_load(errors: Array, variance: Array) -> bool:
    """Whether errors (rows, p) have settled at a level, which the disturbance estimate takes up without a regime."""
    late = errors[len(errors) // 3 :]
    return len(late) >= LOAD_ROWS and bool((_mean((late - _mean(late, 0)) ** 2, 0) <= 0.5 * FITS * variance).all())
