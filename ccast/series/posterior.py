"""Two ways to a perceptron's posterior: Gibbs sampling with hybrid Monte Carlo, and the quadratic approximation."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ccast.rows import Array
from ccast.series.perceptron import SigmoidPerceptron

LEAPFROG_STEPS = 24
TARGET_ACCEPTANCE = 0.9
STARTS = 3  # for each mode that is kept
MIN_PRECISION_SHARE = (
    0.8  # a mode with less than this share of the best one's noise precision holds no posterior mass to speak of
)


@dataclass(frozen=True)
class PosteriorMode:
    """The most probable weights, with the hyperparameters that the evidence favours."""

    w: Array
    alpha: Array
    beta: float
    hessian: Array
    log_evidence: float


@dataclass(frozen=True)
class Chain:
    w: Array  # (draws, k)
    beta: Array  # (draws,)
    acceptance: float
    step_size: float


def find_modes(net: SigmoidPerceptron, count: int, rng: np.random.Generator, iterations: int) -> list[PosteriorMode]:
    """Modes from random weights, the best evidence first. Only the most promising starts are followed to the end.

    A chain that began in a poor mode would never leave it, so the best one stands in for such a mode.
    """

    def start() -> PosteriorMode:
        w = np.zeros(len(net.group))
        first, second, _ = net.split(w)  # views of w
        first[:], second[:] = rng.normal(0, 2 / np.sqrt(len(net.e)), first.shape), rng.normal(0, 0.1, second.shape)
        return _descend(net, w, np.full(len(net.sizes), 0.1), 100.0, iterations // 3, patience=10)

    def ranked(modes: list[PosteriorMode]) -> list[PosteriorMode]:
        return sorted(modes, key=lambda mode: -mode.log_evidence)[:count]

    promising = ranked([start() for _ in range(STARTS * count)])
    modes = ranked([_descend(net, mode.w, mode.alpha, mode.beta, iterations, patience=0) for mode in promising])
    return [mode if mode.beta > MIN_PRECISION_SHARE * modes[0].beta else modes[0] for mode in modes]


def _descend(
    net: SigmoidPerceptron, w: Array, alpha: Array, beta: float, iterations: int, patience: int
) -> PosteriorMode:
    """Alternate Levenberg-Marquardt steps with MacKay's re-estimation of α and β.

    That waits for `patience` steps, or the prior would remove units before they had found a use.
    """
    damping, rows = 1.0 if patience else 1e-3, len(net.x)
    prior, noise = net.weight_prior, net.noise_prior
    for iteration in range(iterations):
        jacobian = net.jacobian(w)
        gram = jacobian @ jacobian.T
        hessian = net.hessian(gram, alpha, beta)
        if iteration >= patience:
            determined = np.bincount(net.group, 1 - alpha[net.group] * np.diag(np.linalg.inv(hessian))).clip(0)
            weights, errors = net.squares(w)
            alpha = (determined + 2 * prior.shape) / (weights + 2 * prior.rate)
            beta = (max(rows - determined.sum(), 1.0) + 2 * noise.shape) / (errors + 2 * noise.rate)
            hessian = net.hessian(gram, alpha, beta)
        energy, gradient = net.energy(w, alpha, beta)
        for _ in range(8):
            moved = w - np.linalg.solve(hessian + damping * beta * np.eye(len(w)), gradient)
            if (lower := net.energy(moved, alpha, beta)[0]) < energy:
                w, energy, damping = moved, lower, max(damping / 5, 1e-12)
                break
            damping = min(damping * 5, 1e6)
    evidence = (net.sizes @ np.log(alpha) + rows * np.log(beta) - np.linalg.slogdet(hessian)[1]) / 2 - energy
    return PosteriorMode(w, alpha, beta, hessian, float(evidence))


def gibbs(net: SigmoidPerceptron, w: Array, rng: np.random.Generator) -> tuple[Array, float]:
    """Step (A): draw α and β given the weights. Gamma priors make both conditionals Gamma."""
    (weights, errors), prior, noise = net.squares(w), net.weight_prior, net.noise_prior
    alpha = rng.gamma(prior.shape + net.sizes / 2, 1 / (prior.rate + weights / 2))
    return alpha, rng.gamma(noise.shape + len(net.x) / 2, 1 / (noise.rate + errors / 2))


def hybrid_monte_carlo(
    net: SigmoidPerceptron, w: Array, alpha: Array, beta: float, gram: Array, step: float, rng: np.random.Generator
) -> tuple[Array, float]:
    """Step (B): one leapfrog trajectory and Metropolis test. Returns the weights and the chance of acceptance.

    The mass matrix is the Hessian for a fixed `gram`. It depends on α and β but not on w, so the step is exact. The
    step size is cut by a random factor of up to 8, which lets a chain leave a narrow place.
    """
    whiten = solve_triangular(np.linalg.cholesky(net.hessian(gram, alpha, beta)), np.eye(len(w)), lower=True)
    momentum, moved, step = rng.standard_normal(len(w)), w, step * 8 ** -(rng.uniform() ** 2)
    energy, gradient = net.energy(w, alpha, beta)
    before, force = energy + momentum @ momentum / 2, whiten @ gradient
    for _ in range(LEAPFROG_STEPS):
        momentum = momentum - step / 2 * force
        moved = moved + step * momentum @ whiten
        energy, gradient = net.energy(moved, alpha, beta)
        if not energy < before + 1000:
            return w, 0.0
        force = whiten @ gradient
        momentum = momentum - step / 2 * force
    chance = float(np.exp(np.minimum(0.0, before - energy - momentum @ momentum / 2)))
    return (moved if rng.random() < chance else w), chance


def run_chain(net: SigmoidPerceptron, w: Array, draws: int, rng: np.random.Generator) -> Chain:
    """Alternate (A) and (B). A warm-up as long as the draws tunes the step size and mass matrix; then both stay."""
    jacobian = net.jacobian(w)
    gram, log_step, tuned = jacobian @ jacobian.T, np.log(0.1), []
    for sweep in range(draws):
        w, chance = hybrid_monte_carlo(net, w, *gibbs(net, w, rng), gram, np.exp(log_step), rng)
        log_step += 2 * (chance - TARGET_ACCEPTANCE) / (1 + sweep / 4) ** 0.5
        tuned.append(log_step)
        if sweep < 0.5 * draws and sweep % 2 == 0:
            jacobian = net.jacobian(w)
            gram += 0.2 * (jacobian @ jacobian.T - gram)
    step, kept = float(np.exp(np.mean(tuned[-(draws // 4 + 1) :]))), []
    for _ in range(draws):
        alpha, beta = gibbs(net, w, rng)
        w, chance = hybrid_monte_carlo(net, w, alpha, beta, gram, step, rng)
        kept.append((w, beta, chance))
    weights, betas, chances = map(np.array, zip(*kept, strict=True))
    return Chain(weights, betas, float(chances.mean()), step)


def r_hat(values: Array) -> Array:
    """Gelman and Rubin's statistic on split chains, for values (chains, draws, ...). Near 1 when they agree."""
    half = values.shape[1] // 2
    halves = np.concatenate([values[:, :half], values[:, -half:]])
    within, between = halves.var(axis=1, ddof=1).mean(axis=0), halves.mean(axis=1).var(axis=0, ddof=1)
    return np.sqrt((half - 1) / half + between / (within + 1e-30))
