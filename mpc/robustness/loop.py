"""The loop that MPC and the model's filter close, where no limit binds.

There the first move is linear in the free response, Δu = −F·free, and that is linear in the past inputs and
innovations. So D(z) u = −Q(z) (x − G u), and around a plant P the sensitivity at the inputs is

    S = (D + Q (P − G))⁻¹ (D − Q G)

Breaking loop j alone leaves the return difference 1 + L_j = 1 / S_jj.
"""

import numpy as np

from ccast.planning import LocalModel
from ccast.rows import Array, Codes, Mask
from mpc.planning.task import Task
from mpc.robustness.spectra import Spectrum, impulses, spectra

BATCH = 2**20  # numbers in the free responses that are worked on at once


class Law:
    """The optimum of a task with no limits, for any move weights.

    emphasis (p,): the weight of each output's squared error. usable (m,): the inputs that it moves.
    """

    def __init__(self, local: LocalModel, task: Task, emphasis: Array, usable: Mask) -> None:
        self.local, self.task, self.usable = local, task, usable
        grid = task.grid
        self.impulses = impulses(local, task.problem, grid.horizon)
        ages = grid.ticks[:, None] - np.arange(grid.horizon)
        lagged = self.impulses.of_inputs[ages.clip(0)] * (ages >= 0)[:, :, None, None] * usable
        gain = np.einsum("rtpm,tk->rpkm", lagged, grid.fill(task.hats), optimize=True).reshape(task.gain.shape)
        self._pull = gain.T * np.outer(grid.widths, emphasis).ravel()
        centring = task.spare.T @ task.spare
        self._hessian = self._pull @ gain + centring
        self._restoring = centring @ np.tile(np.eye(len(usable)), (len(task.knots), 1))

    def gains(self, weights: Array) -> tuple[Array, Array]:
        """F (m, rows·p), and the gain (m, m) by which spare inputs are drawn to rest, for move weights (m,)."""
        first = np.linalg.solve(self._with_moves(weights), np.eye(len(self._hessian), len(weights))).T
        return first @ self._pull, first @ self._restoring

    def excursions(self, weights: Array, ticks: Codes) -> Array:
        """(m,) how far each input goes within its `ticks`, in its ranges, against one x_scale of error in an output."""
        m, p = len(weights), self.task.problem.outputs
        pulls = self._pull.reshape(len(self._pull), -1, p).sum(axis=1)
        plans = np.linalg.solve(self._with_moves(weights), pulls).reshape(-1, m, p)
        early = self.task.grid.ticks[self.task.knots, None] < ticks
        return (early * np.abs(plans).max(axis=2)).max(axis=0)

    def _with_moves(self, weights: Array) -> Array:
        """The whole Hessian."""
        n = len(self._hessian)
        moves = np.eye(n) - np.eye(n, k=-len(weights))
        return self._hessian + moves.T * self.task.knot_weights(weights) @ moves


class Loop:
    """A law at some frequencies (W,), in radians per tick."""

    def __init__(self, law: Law, frequencies: Array) -> None:
        self._law = law
        self.frequencies = frequencies
        problem = law.task.problem
        plant, noise = spectra(law.local, problem, frequencies)
        self._plant, self._whitener = plant * law.usable, np.linalg.inv(noise)
        drawn = [spectra(draw, problem, frequencies)[0] * law.usable for draw in law.local.draws]
        self._errors = np.array([self._plant, *drawn]) - self._plant
        size = law.task.grid.horizon * problem.outputs * (problem.inputs + problem.outputs)
        batches = np.array_split(np.arange(len(frequencies)), min(1 + size * len(frequencies) // BATCH, len(noise)))
        self._free = np.concatenate([self._free_response(each, noise[each]) for each in batches])

    def _free_response(self, batch: Codes, noise: Spectrum) -> Spectrum:
        """(W, rows·p, m + p) the forecast with the inputs held, per unit of the past inputs and innovations.

        It is the whole response, less the part that is due to inputs and innovations still to come.
        """
        (of_inputs, of_innovations), rows = self._law.impulses, self._law.task.grid.ticks
        of_inputs = of_inputs * self._law.usable
        lead = np.exp(1j * np.outer(self.frequencies[batch], np.arange(1, len(of_inputs) + 1)))[:, :, None, None]
        by_inputs = self._plant[batch, None] - np.cumsum(of_inputs / lead, axis=1)[:, rows]
        by_inputs = lead[:, rows] * by_inputs + np.cumsum(of_inputs, axis=0)[rows] / lead[:, :1]
        to_come = np.cumsum(of_innovations / lead, axis=1)[:, rows] - of_innovations[rows] / lead[:, rows]
        by_innovations = lead[:, rows] * (noise[:, None] - np.eye(noise.shape[1]) - to_come)
        free = np.concatenate([by_inputs, by_innovations], axis=3)
        return free.reshape(len(batch), -1, free.shape[3])

    def return_differences(self, weights: Array) -> Spectrum:
        """(1 + draws, W, m) each loop's 1 + L with the others closed: around the model, and then around each draw."""
        m = len(weights)
        feedback, restoring = self._law.gains(weights)
        response = feedback @ self._free
        last = np.exp(-1j * self.frequencies)[:, None, None]
        d = (1 - last) * np.eye(m) + last * restoring + response[:, :, :m]
        q = response[:, :, m:] @ self._whitener
        closed, opened = d + q @ self._errors, d - q @ self._plant
        sensitivity = opened / closed if m == 1 else np.linalg.solve(closed, opened)
        return 1 / np.diagonal(sensitivity, axis1=2, axis2=3)


def frequencies_for(horizon: int, count: int) -> Array:
    """From far below any crossover that so long a plan can have, to the highest that the ticks can show."""
    return np.geomspace(0.01 / horizon, np.pi, count)
