"""C-ESTIMATOR (the paper's Algorithm 2): update the active regime, else find a better known one, else create one."""

import numpy as np

from ccast.compiled.dispatch import direct
from ccast.filtering.change_tests import LIKELIHOOD_THRESHOLD
from ccast.filtering.least_squares import NOISE_MEMORY
from ccast.method import tick
from ccast.method.hypotheses import Evidence, Explanation
from ccast.regimes import guards
from ccast.regimes.constraints import Constraints
from ccast.regimes.criteria import MIN_EVENTS, MIN_REGIME_ROWS, MIN_SPREAD_ROWS, TIMING_ERROR
from ccast.regimes.ode import with_regime
from ccast.regimes.settings import Settings
from ccast.regimes.switcher import LABEL, can_split, split_cell, switch
from ccast.regimes.tables import RECENT_ROWS, Readouts, Tables
from ccast.regimes.weights import offspring_prior
from ccast.regimes.window import CODE, NEWEST_ROWS, REGIME, TICKS, Window
from ccast.rows import Array, Codes

ALARM_MARGIN = 20.0  # an open question brings the CUSUM of the innovations this close to its threshold
MIN_LABEL_SHARE = 0.6  # a label decides the regime if this share of its rows is in one

_take = direct(tick.take)


class Estimator:
    """The tables, and the window that they were learned from.

    `made_at` is the tick of the first regime that was made with no announcement, or −1. `version` counts the changes
    that are more than a row's small step.
    """

    def __init__(self, tables: Tables, rows: Array, settings: Settings) -> None:
        self.tables = tables
        self.window = Window(rows, len(tables.stream.output))
        self.settings = settings
        self.made_at = -1
        self.version = 0
        self._constraints = Constraints(settings.known_in_ticks, tables) if settings.known else None

    def update(self, x: Array, u: Array, label: int, level: Array) -> None:
        row, version = self.window.next_row(), self.version
        if label >= 0 and self.tables.switcher.alias[label] < 0:
            self._meet(label)
        alarm = _take(self.tables, row, x, u, label, level, True)
        self.window.count += 1
        if alarm and self.tables.ode is None:  # a network's filter follows its own gains
            self._answer_alarm()
        if self._constraints is not None:
            (self._constraints.impose if alarm or self.version > version else self._constraints.hold)(self.tables)

    def observe(self, x: Array, u: Array, label: int, level: Array) -> None:
        """Filter a row, with no test for outliers or jumps. A known regime may take over, and none is made."""
        stream, alias = self.tables.stream, self.tables.switcher.alias
        row = self.window.next_row()
        if label >= 0 and alias[label] < 0:
            alias[label] = self._usual_alias(label)
        thresholds = stream.output["jump_threshold"].copy()
        stream.output["jump_threshold"] = np.inf
        _take(self.tables, row, x, u, label, level, False)
        stream.output["jump_threshold"] = thresholds
        self.window.count += 1
        if stream.likelihood_cusum.max() > LIKELIHOOD_THRESHOLD:
            self._enter(*self._take_up_rival())

    def _usual_label(self) -> int:
        return int(np.bincount(self.window.rows[-NOISE_MEMORY:, CODE].astype(np.int64) + 1).argmax()) - 1

    def _usual_alias(self, label: int) -> int:
        usual, alias = self._usual_label(), self.tables.switcher.alias
        return alias[usual] if usual >= 0 and alias[usual] >= 0 else label

    def _take_up_rival(self) -> tuple[int, int]:
        """Give the filter the state of the cell's likeliest other regime. Returns that, and the rows it explains."""
        stream, belief = self.tables.stream, self.tables.belief
        rival = int(stream.likelihood_cusum.argmax())
        belief.mean[:] += belief.rivals[rival]
        belief.sensitivity[:] = 0.0
        return rival, min(int(stream.rival_age[rival]), self.window.count)

    def _meet(self, label: int) -> None:
        """A new label follows the usual one through the tree.

        Where the label decides the regime, it gets its own copy of that label's at once. Else it has to earn one.
        """
        switcher, clock = self.tables.switcher, self.tables.stream.clock[0]
        recent = self.window.rows[-NOISE_MEMORY:]
        usual = self._usual_label()
        switcher.alias[label] = self._usual_alias(label)
        if np.count_nonzero(switcher.alias >= 0) > 2 + self.window.count / MIN_SPREAD_ROWS:
            return
        clock["innovation_cusum"] = max(clock["innovation_cusum"], clock["threshold"] - ALARM_MARGIN)
        v, regime = self._history(len(recent))
        own = recent[:, CODE] == usual
        relative = int(np.bincount(regime[own]).argmax())
        decides = (switcher.test == LABEL).any() and np.mean(regime[own] == relative) > MIN_LABEL_SHARE
        if decides or self.tables.ode is not None:
            row = np.flatnonzero(own & (regime == relative))[-1]
            _, cell = switch(switcher, -1, -1, v[row], label, int(recent[row, TICKS]))
            if can_split(switcher, cell, label) and self._has_room():
                self._split_cell(cell, label, self._create(relative))
                clock["innovation_cusum"] = 0.0

    def _has_room(self) -> bool:
        """Regimes with a network are not retired."""
        return self.tables.ode is None or len(self.tables.readouts.rows) < self.settings.max_regimes

    def _answer_alarm(self) -> None:
        """Take the likeliest explanation of the rows that have made either CUSUM fire."""
        stream = self.tables.stream
        clock = stream.clock[0]
        active = int(clock["regime"])
        if stream.likelihood_cusum.max() > LIKELIHOOD_THRESHOLD:
            self._learn_entry(active, *self._take_up_rival())
            return

        latest = (clock["tick"] - np.arange(min(RECENT_ROWS, clock["dwell"], self.window.count))) % RECENT_ROWS
        worst = np.nan_to_num(self.tables.work.error**2 / self.tables.work.variance).argmax()
        if _stands_still(stream.recent_x[latest[:MIN_REGIME_ROWS], worst]):
            clock["innovation_cusum"] = stream.recent_surprise[:] = 0.0
            return
        since = int(stream.recent_surprise[latest].cumsum().argmax()) + 1  # the likeliest age of a change
        evidence = Evidence(self.tables, since)
        known = [evidence.of_regime(r) for r in range(len(self.tables.readouts.rows))]
        costs = [_cost(each) for each in known]
        costs[active] = min(costs[active], evidence.of_load())
        best = int(np.argmin(costs))
        offspring = evidence.of_offspring(best)
        announced = self._announced(since)
        placed = (self.tables.switcher.test == LABEL).any() and not self._label_is_new()
        if _cost(offspring) + (0 if announced and not placed else LIKELIHOOD_THRESHOLD) < costs[best]:
            if announced or since >= MIN_REGIME_ROWS:
                regime = self._create(best, offspring)
                self._adopt(regime, offspring)
                self._learn_entry(active, regime, since)
                if not announced and self.made_at < 0:
                    self.made_at = int(clock["tick"])
            else:
                clock["innovation_cusum"] = clock["threshold"] - ALARM_MARGIN
        elif best != active:
            self._adopt(best, known[best])
            self._learn_entry(active, best, since)
        else:
            clock["innovation_cusum"] = 0.0

    def _announced(self, since: int) -> bool:
        """Whether a change so many rows back came with a change of label, or under a label that is new."""
        clock = self.tables.stream.clock[0]
        return self._label_is_new() or bool(clock["label"] >= 0 and clock["age"] < since + TIMING_ERROR)

    def _label_is_new(self) -> bool:
        label = self.tables.stream.clock[0]["label"]
        return bool(label >= 0 and self.tables.switcher.alias[label] != label)

    def _create(self, relative: int, explanations: list[Explanation] | None = None) -> int:
        """A regime that starts from its relative, and has learned from the rows that it explains if there are any."""
        old = self.tables
        weights, noise = old.readouts.weights[relative].copy(), old.readouts.noise[relative].copy()
        cov = old.readouts.cov[relative].copy()
        for i in range(len(noise) if old.ode is None else 0):
            if explanations is None:
                cov[i] = offspring_prior(old.lags, old.readouts, relative, i)
            else:
                cov[i], noise[i] = explanations[i].cov, explanations[i].noise
        regime = self._free_slot(relative)
        readouts = self.tables.readouts
        readouts.weights[regime] = weights
        readouts.cov[regime] = cov
        readouts.noise[regime] = readouts.fitted_noise[regime] = noise
        readouts.parameter_variance[regime] = noise * (old.ode is None)
        readouts.rows[regime] = 0
        readouts.last_used[regime] = self.tables.stream.clock[0]["tick"]
        self.version += 1
        return regime

    def _adopt(self, regime: int, explanations: list[Explanation]) -> None:
        """Leave the regime and the filter as if it had been in force for the rows that it explains."""
        lags, readouts, belief = self.tables.lags, self.tables.readouts, self.tables.belief
        for i, each in enumerate(explanations):
            columns = np.unique(lags.reads[i])
            readouts.weights[regime, i, columns] = each.weights[: len(columns)]
            readouts.cov[regime, i] = each.cov
            belief.mean[i], belief.cov[i], belief.sensitivity[i] = each.mean, each.state_cov, each.sensitivity

    def _free_slot(self, relative: int) -> int:
        """Grow the tables by one regime, or retire the one that has gone longest unused."""
        tables = self.tables
        readouts, switcher, belief, stream = tables.readouts, tables.switcher, tables.belief, tables.stream
        count = len(readouts.rows)
        if count < self.settings.max_regimes:
            active = belief.mean[0] if relative == stream.clock[0]["regime"] else None
            self.tables = tables._replace(
                readouts=Readouts._make(np.concatenate([part, part[[relative]]]) for part in readouts),
                switcher=switcher._replace(member=np.pad(switcher.member, ((0, 0), (0, 1)))),
                belief=belief._replace(rivals=np.zeros((count + 1, *belief.mean.shape))),
                stream=stream._replace(likelihood_cusum=np.zeros(count + 1), rival_age=np.zeros(count + 1, np.int64)),
                ode=None if tables.ode is None else with_regime(tables.ode, relative, active),
            )
            return count
        retired = int(readouts.last_used.argmin())
        switcher.member[:, retired] = False
        switcher.active[switcher.active == retired] = relative
        involved = (switcher.guards["source"] == retired) | (switcher.guards["target"] == retired)
        self.tables = tables._replace(switcher=guards.without_guards(switcher, involved))
        return retired

    def _split_cell(self, cell: int, label: int, regime: int) -> None:
        self.tables = self.tables._replace(switcher=split_cell(self.tables.switcher, cell, label, regime))
        clock = self.tables.stream.clock[0]
        if clock["cell"] == cell:
            clock["cell"] = len(self.tables.switcher.test) - 1 - (clock["label"] == label)

    def _learn_entry(self, source: int, target: int, since: int) -> None:
        """Enter `target`, and record what led there."""
        self.window.rows[-since:, REGIME] = target
        if self.settings.transitions:
            self._record_transition(source, target, since)
        self.tables.readouts.rows[target] += since
        self._enter(target, since)

    def _enter(self, target: int, since: int) -> None:
        """Put `target` in force from `since` rows back."""
        self.window.rows[-since:, REGIME] = target
        switcher, stream = self.tables.switcher, self.tables.stream
        clock = stream.clock[0]
        switcher.active[clock["cell"]] = target
        switcher.member[clock["cell"], target] = True
        clock["regime"] = target
        clock["dwell"] = since
        clock["innovation_cusum"] = 0
        stream.likelihood_cusum[:] = stream.recent_surprise[:] = self.tables.belief.rivals[:] = 0.0
        stream.output["cusum_up"] = stream.output["cusum_down"] = 0.0

    def _record_transition(self, source: int, target: int, since: int) -> None:
        """As a cell for the label that announced it, or else as a guard."""
        switcher, clock = self.tables.switcher, self.tables.stream.clock[0]
        label = int(clock["label"])
        if self._announced(since) and can_split(switcher, clock["cell"], label):
            self._split_cell(clock["cell"], label, target)
        elif source != target:
            refuted = since + TIMING_ERROR >= clock["dwell"]  # the source never fitted, so what led to it was wrong
            switcher = guards.without_guards(switcher, (switcher.guards["target"] == source) & refuted)
            switcher = guards.learn_guard(switcher, *self._history(NEWEST_ROWS), source, target)
            self.tables = self.tables._replace(switcher=switcher)

    def _history(self, count: int) -> tuple[Array, Codes]:
        """The scaled channels and the regimes of recent rows."""
        rows, lags = self.window.rows[-count:], self.tables.lags
        p = len(self.tables.stream.output)
        v = (rows[:, :CODE] - lags.centre) / lags.scale
        v[1:, :p] = v[:-1, :p].copy()
        return np.nan_to_num(v), rows[:, REGIME].astype(np.int64)


def _stands_still(x: Array) -> bool:
    """Whether an output's readings (T,) only repeat themselves. That tells of its sensor, and not of a regime."""
    read = x[~np.isnan(x)]
    return len(read) > MIN_EVENTS and not np.ptp(read)


def _cost(explanations: list[Explanation]) -> float:
    return sum(each.cost for each in explanations)
