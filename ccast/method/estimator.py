"""C-ESTIMATOR (the paper's Algorithm 2): update the current regime, else find a better known one, else create one."""

import numpy as np

from ccast.compiled.dispatch import direct
from ccast.identification import regression
from ccast.identification.order import RESOLUTION
from ccast.identification.review import Settings
from ccast.method import kernels, switcher
from ccast.method.tables import CODE, LABEL, RECENT, REGIME, TICKS, Readouts, Tables
from ccast.method.window import CAPACITY, Window
from ccast.rows import Array, Codes

FITS = 4.0  # mean squared error, in noise variances, up to which a regime explains some rows
PROOF = 12  # rows that must speak for a new regime that nothing announces
PRIMED = 20.0  # a new label leaves this much surprise to go before the alarm
YOUNG = 64  # rows of a new regime that bring the next review forward
MEMORY = 2000  # rows searched for what announces a change

_take = direct(kernels.take)


class Estimator:
    """The tables, the window that they were learned from, and the count of rows toward the next review."""

    def __init__(self, tables: Tables, rows: Array, settings: Settings) -> None:
        self.tables, self.window, self.settings = tables, Window(rows), settings
        self.reviewed, self.unreviewed, self.newest = len(rows), 0, -1
        kernels.switch(tables.switcher, -1, -1, tables.stream.past[0], -1, 0)  # loaded now, not on a new label's tick

    def update(self, x: Array, u: Array, label: int, level: Array) -> None:
        window = self.window
        if window.count == CAPACITY:
            window.make_room()
        if label >= 0 and self.tables.switcher.alias[label] < 0:
            self._meet(label)
        alarm, idle = _take(self.tables, window.table[window.count], x, u, label, level)
        window.count += 1
        self.unreviewed += not idle
        if alarm:
            self._change_regime()

    def review_due(self) -> bool:
        """When the rows have doubled, or grown by a third and brought a new regime."""
        if 3 * self.unreviewed < self.reviewed:
            return False
        young = self.newest >= 0 and self.tables.readouts.rows[self.newest] >= YOUNG
        return bool(young) or self.unreviewed >= max(self.reviewed, 16)

    def postpone_review(self) -> None:
        """Count toward the next review from here."""
        self.unreviewed, self.newest = 0, -1

    def _meet(self, label: int) -> None:
        """A new label follows the usual one through the tree.

        Where the label decides the regime, it gets its own copy of that label's at once. Else it has to earn one.
        """
        alias, clock, recent = self.tables.switcher.alias, self.tables.stream.clock, self.window.rows[-200:]
        usual = np.bincount(recent[:, CODE].astype(np.int64) + 1).argmax() - 1
        alias[label] = alias[usual] if usual >= 0 and alias[usual] >= 0 else label
        if np.count_nonzero(alias >= 0) > 2 + self.window.count / 20:  # labels this fleeting say nothing
            return
        clock["surprise"] = np.maximum(clock["surprise"], clock["threshold"] - PRIMED)
        own, (v, regime) = recent[:, CODE] == usual, self._history(len(recent))
        relative = int(np.bincount(regime[own]).argmax())
        if (self.tables.switcher.test == LABEL).any() and np.mean(regime[own] == relative) > 0.6:
            row = np.flatnonzero(own & (regime == relative))[-1]
            cell = kernels.switch(self.tables.switcher, -1, -1, v[row], label, int(recent[row, TICKS]))[1]
            if switcher.can_split(self.tables.switcher, cell, label):
                self._split_cell(cell, label, self._create(relative, *self._recent(0)))
                clock["surprise"] = 0.0

    def _recent(self, rows: int) -> tuple[Array, Array]:
        """The last rows' states, and their scaled measurements."""
        stream = self.tables.stream
        where = (stream.clock["tick"] + np.arange(1 - rows, 1)) % RECENT
        return stream.recent_s[where], stream.recent_x[where]

    def _change_regime(self) -> None:
        _, readouts, _, stream = self.tables
        clock = stream.clock[0]
        current, surprised = int(clock["regime"]), clock["surprise"] > clock["threshold"]
        s, x = self._recent(min(RECENT, clock["dwell"], self.window.count))
        loads = np.array([stream.output["settled"], np.zeros(x.shape[1])])  # what passed for a load may have been none
        errors = x - loads[:, None, None] - s @ readouts.weights.transpose(0, 2, 1)  # (2, R, rows, p)
        choice = np.nansum(errors[:, :, -4:] ** 2, axis=2).argmin(axis=0)  # (R, p)
        errors = np.where(choice[:, None], errors[1], errors[0])
        variance = (readouts.noise + readouts.doubt + RESOLUTION)[:, None]
        misfit = np.nansum(np.minimum(errors**2 / variance + np.log(variance / variance[current]), kernels.CAP), axis=2)
        if surprised:
            since = int(np.clip(clock["onset"], 1, len(s)))
            since = int((misfit[current, ::-1][:since] - FITS * x.shape[1] ** 0.5).cumsum().argmax()) + 1
            squares = _mean(errors[:, -since:] ** 2 / np.minimum(variance, 4 * variance[current]), axis=1)
            target = int(np.log1p(squares).sum(axis=1).argmin())
            if squares[target].max() > FITS or target == current:
                if _is_load(errors[current, -since:], variance[current, 0]):
                    clock["surprise"], clock["onset"] = 0.0, 0
                    return
                if since < PROOF and not self._announced(since):
                    clock["surprise"] = clock["threshold"] - PRIMED
                    return
                self._enter(current, self._create(target, s[-since:], x[-since:] - loads[0]), since, loads[0])
                return
        else:
            target = int(stream.lead.argmax())
            since = int((misfit[current] - misfit[target] - 0.5)[::-1].cumsum().argmax()) + 1  # where its lead began
        self._enter(current, target, since, np.where(choice[target], loads[1], loads[0]))

    def _announced(self, since: int) -> bool:
        """Whether a change so many rows back came with a change of label, or under a label that is new."""
        clock = self.tables.stream.clock[0]
        label = clock["label"]
        return bool(
            label >= 0 and (self.tables.switcher.alias[label] != label or clock["age"] < since + switcher.SLACK)
        )

    def _create(self, relative: int, s: Array, x: Array) -> int:
        """A regime that starts from its relative, free to move in the ways that regimes differ, and fitted to x."""
        lags, readouts, _, _ = self.tables
        weights, cov, noise = regression.offspring(lags, readouts, relative, s, x)
        regime = self._free_slot(relative)
        readouts = self.tables.readouts
        readouts.weights[regime], readouts.cov[regime], readouts.noise[regime] = weights, cov, noise
        readouts.doubt[regime], readouts.rows[regime] = noise, len(s)
        readouts.used[regime], self.newest = self.tables.stream.clock["tick"][0], regime
        return regime

    def _free_slot(self, relative: int) -> int:
        """Grow the tables by one regime, or retire the one that has gone longest unused."""
        lags, readouts, transitions, stream = self.tables
        count = len(stream.lead)
        if count < self.settings.max_regimes:
            readouts = Readouts._make(np.concatenate([part, part[:1]]) for part in readouts)
            transitions = transitions._replace(member=np.pad(transitions.member, ((0, 0), (0, 1))))
            self.tables = Tables(lags, readouts, transitions, stream._replace(lead=np.zeros(count + 1)))
            return count
        retired = int(readouts.used.argmin())
        transitions.member[:, retired] = False
        transitions.holder[transitions.holder == retired] = relative
        transitions = switcher.without_guards(transitions, (transitions.guard[:, :2] == retired).any(axis=1))
        self.tables = self.tables._replace(switcher=transitions)
        return retired

    def _split_cell(self, cell: int, label: int, regime: int) -> None:
        self.tables = self.tables._replace(switcher=switcher.split_cell(self.tables.switcher, cell, label, regime))
        clock = self.tables.stream.clock[0]
        if clock["cell"] == cell:
            clock["cell"] = len(self.tables.switcher.test) - 1 - (clock["label"] == label)

    def _enter(self, source: int, target: int, since: int, load: Array) -> None:
        """Put `target` in force from `since` rows back, and record the transition."""
        stream, rows = self.tables.stream, self.window.rows
        clock, output = stream.clock[0], stream.output
        label, refuted = int(clock["label"]), since + switcher.SLACK >= clock["dwell"]
        rows[-since:, REGIME] = target
        if (
            self.settings.transitions
            and self._announced(since)
            and switcher.can_split(self.tables.switcher, clock["cell"], label)
        ):
            self._split_cell(clock["cell"], label, target)
        elif self.settings.transitions and source != target:
            transitions = self.tables.switcher
            transitions = switcher.without_guards(transitions, (transitions.guard[:, 1] == source) & refuted)
            transitions = switcher.learn_guard(transitions, *self._history(MEMORY), source, target)
            self.tables = self.tables._replace(switcher=transitions)
        self.tables.switcher.holder[clock["cell"]], self.tables.switcher.member[clock["cell"], target] = target, True
        clock["regime"], clock["dwell"], clock["quiet"], clock["surprise"], clock["onset"] = target, since, 0, 0.0, 0
        stream.lead[:], output["offset"], output["settled"] = 0.0, load, load
        for name in ("slope", "var_offset", "var_cross", "var_slope", "above", "below"):
            output[name] = 0.0

    def _history(self, count: int) -> tuple[Array, Codes]:
        """The scaled channels and the regimes of recent rows."""
        rows, lags, p = self.window.rows[-count:], self.tables.lags, len(self.tables.stream.output)
        v = (rows[:, :CODE] - lags.centre) / lags.scale
        v[1:, :p] = v[:-1, :p].copy()
        return np.nan_to_num(v), rows[:, REGIME].astype(np.int64)


def _mean(values: Array, axis: int) -> Array:
    """The mean of what is not NaN, and zero where all is."""
    return np.nansum(values, axis=axis) / np.maximum((~np.isnan(values)).sum(axis=axis), 1)


def _is_load(errors: Array, variance: Array) -> bool:
    """Whether errors (rows, p) have settled at a level, which the disturbance estimate takes up without a regime."""
    late = errors[len(errors) // 3 :]
    return len(late) >= 4 and bool((_mean((late - _mean(late, 0)) ** 2, 0) <= 0.5 * FITS * variance).all())
