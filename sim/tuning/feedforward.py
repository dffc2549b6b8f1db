"""Add to a tuned PID what an engineer who knows the program would, and keep each part that pays on further seeds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ccast.rows import Array
from mpc import Gains
from mpc.rivals import Compensation, DeadTime, FeedForward
from sim.scenarios.scenario import Scenario
from sim.tuning import freedoms
from sim.tuning.descent import descend
from sim.tuning.freedoms import EFFORT, MAX_MOVE, Design, Freedom, together
from sim.tuning.pid import Schedule, active_loops, loop_models, scheduled_labels
from sim.tuning.trial import tuning_trials

MAX_COST_SHARE = 0.99  # a new part must leave at most this share of the cost
SEED_SHARES = (1, 2, 3)  # seeds for the feedback, for choosing, and more for the feed-forward, which luck misleads most
LEADS = (0.3, 0.6, 1.0, 1.6)  # first tries, in the times that the inputs take to act
KP_FACTORS = (1.0, 2.0, 4.0)  # first tries of kp behind a Smith predictor, over the kp without it
LONGEST_LAG = 0.1  # of the step test: a slower input counts as acting this soon after its dead time


def tune_feedforward(scenario: Scenario, gains: Gains, schedule: Schedule) -> Design:
    """Starts from a tuned PID, and knows the plant only by a step test and by whole runs."""
    search = _FeedForwardSearch(scenario, Design(gains, schedule, Compensation(lead=np.zeros(len(gains.kp)))))
    if active_loops(gains).size:
        search.add_lead()
        search.add_feedforward()
        search.retune_feedback()
        search.add_decoupling()
        search.add_predictor()
        search.retune_feedforward()
        search.retune_feedback()
    return search.best


class _FeedForwardSearch:
    """`best` changes only for a design that costs less on the further seeds."""

    def __init__(self, scenario: Scenario, start: Design) -> None:
        self._scenario = scenario
        self._problem = scenario.problem
        self._trial, self._further, more = tuning_trials(scenario, SEED_SHARES)
        self._many = replace(more, cases=[*self._trial.cases, *more.cases])
        self._model = loop_models(scenario, start.gains)
        longest = LONGEST_LAG * scenario.commissioning.settle * self._problem.dt
        self._times = self._model.delay + np.minimum(self._model.lag, longest) + self._problem.dt
        self._units = _feed_units(scenario)
        self.best = start
        self._cost = self._further.cost(start.candidate(self._problem))

    def add_lead(self) -> None:
        if self._scenario.preview and self._units["setpoint"].any():
            looped = self.best.gains.pairing >= 0
            starts = [self.best.with_parts(lead=share * self._times * looped) for share in LEADS]
            residuals = self._superposed()
            start = min(starts, key=lambda design: np.sum(residuals(design) ** 2))
            self._offer(_path(residuals, start, freedoms.setpoint_lead(start, self._times), 2)[-1:], MAX_COST_SHARE)

    def add_feedforward(self) -> None:
        for source, units in self._units.items():
            if units.any():
                labels = scheduled_labels(self._scenario)[1:] if source == "signal" else ()
                lead = self.best.compensation.lead if source == "setpoint" else 0.0
                start = self.best.with_parts(**{source: FeedForward(0 * units, 0, self._times, lead, labels)})
                residuals = self._superposed()
                sized = _path(residuals, start, freedoms.feed_sizes(source, units), 1)[-1]
                self._offer(_path(residuals, sized, self._feed_freedom(source), 2)[-1:], MAX_COST_SHARE)

    def add_decoupling(self) -> None:
        pairing, spans = self.best.gains.pairing, self._problem.u_range
        crossing = (pairing[:, None] != pairing) & (pairing[:, None] >= 0)
        if crossing.any():
            units = crossing * spans / spans[:, None]
            start = self.best.with_parts(decoupling=FeedForward(0 * units, lag=self._times))
            self._offer(self._feedback_path(start, 3, freedoms.feed_sizes("decoupling", units)), MAX_COST_SHARE)

    def add_predictor(self) -> None:
        if (delayed := self._model.delay > 0).any():
            model = DeadTime(self._model.gain * delayed, self._model.lag, self._model.delay)
            starts = [
                self.best.with_parts(dead_time=model).scaled(np.where(delayed, factor, 1.0)) for factor in KP_FACTORS
            ]
            start = min(starts, key=lambda design: np.sum(self._residuals(design) ** 2))
            self._offer(self._feedback_path(start, 2, freedoms.predictor_model(model)), MAX_COST_SHARE)

    def retune_feedback(self) -> None:
        self._offer(self._feedback_path(self.best, 1, freedoms.label_gains(self.best)))

    def retune_feedforward(self) -> None:
        kept = [self._feed_freedom(source) for source in self._units if getattr(self.best.compensation, source)]
        if kept := kept + self._lead_freedom(self.best):
            self._offer(_path(self._superposed(), self.best, together(*kept), 1)[1:])

    def _feed_freedom(self, source: str) -> Freedom:
        units = self._units[source]
        return together(freedoms.feed_sizes(source, units), freedoms.feed_timing(source, units, self._times))

    def _lead_freedom(self, design: Design) -> list[Freedom]:
        return [freedoms.setpoint_lead(design, self._times)] if design.compensation.lead.any() else []

    def _feedback_path(self, start: Design, rounds: int, *more: Freedom) -> list[Design]:
        """The steps of a descent over the gains, the lead if there is one, and `more`."""
        freedom = together(freedoms.loop_gains(start, self._times), *self._lead_freedom(start), *more)
        return _path(self._residuals, start, freedom, rounds)[1:]

    def _residuals(self, design: Design) -> Array:
        return self._trial.residuals(design.candidate(self._problem))

    def _superposed(self) -> Callable[[Design], Array]:
        residuals = self._many.superposed(self.best.candidate(self._problem))
        return lambda design: residuals(design.candidate(self._problem))

    def _offer(self, designs: list[Design], share: float = 1.0) -> None:
        """Take the cheapest on the further seeds, if it leaves less than this share of the cost."""
        bar = share * self._cost
        for design in designs:
            cost = self._further.cost(design.candidate(self._problem))
            if cost < min(bar, self._cost):
                self.best = design
                self._cost = cost


def _path(residuals: Callable[[Design], Array], start: Design, freedom: Freedom, rounds: int) -> list[Design]:
    """`start`, and the design after each round of a descent that helped."""
    origin = np.zeros(len(freedom.low))
    path = descend(lambda theta: residuals(freedom.move(start, theta)), origin, freedom.low, MAX_MOVE, range(rounds))
    return [freedom.move(start, theta) for theta in path]


def _feed_units(scenario: Scenario) -> dict[str, Array]:
    """By source, (channels, m) a fair size for each path: 0 from a channel that never changes."""
    program = scenario.program()
    if program.signal and np.ndim(program.signal[0]):
        signal = np.ptp(program.signal, axis=0)
    else:
        signal = np.ones(len(scheduled_labels(scenario)[1:]))  # the commonest label is what the others depart from
    setpoint = np.nan_to_num(np.fmax.reduce(program.setpoint) - np.fmin.reduce(program.setpoint))
    swings = {"signal": signal, "measured": np.ptp(program.measured, axis=0), "setpoint": setpoint}
    effort = EFFORT * scenario.problem.u_range
    return {source: effort / np.where(swing > 0, swing, np.inf)[:, None] for source, swing in swings.items()}
