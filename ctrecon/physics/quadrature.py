"""A few energies, with positive weights, that stand for a whole spectrum."""

import numpy as np
from scipy.linalg import qr
from scipy.optimize import nnls

TOLERANCE = 1e-4  # of any expected signal
NOISE_SHARE = 0.01  # of the signal's deviation, where that is more
_SAMPLES = 240


def reduce_energies(
    mu: np.ndarray, shares: np.ndarray, depth: float, photons: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of `mu` [energy, material], and new `shares` [energy, bin] for them.

    The signals stay within tolerance for mixtures of the materials, down to exp(−depth) in the brightest bin, with
    `photons` [bin] in the open beam. Pivoted QR orders the energies, so it picks both sides of a K edge by itself.
    If no subset will do, all are returned.
    """
    passed = np.exp(-_mixtures(mu, shares, depth) @ mu.T)
    exact = (passed @ shares).clip(1e-30)
    allowed = np.maximum(TOLERANCE * exact, NOISE_SHARE * np.sqrt(np.maximum(exact, 1 / photons) / photons))
    weighted = (passed * np.sqrt((1 / allowed) ** 2 @ (shares**2).T))[:_SAMPLES]
    order = qr(weighted, mode="r", pivoting=True)[1]
    count = 6
    while count < 0.7 * len(mu):
        nodes = np.sort(order[:count])
        fitted = np.zeros((count, shares.shape[1]))
        for b, (target, error) in enumerate(zip(exact.T, allowed.T, strict=True)):
            rows = passed[:, nodes] / error[:, None]
            try:
                fitted[:, b] = nnls(rows[:_SAMPLES], (target / error)[:_SAMPLES], maxiter=50 * count)[0]
            except RuntimeError:
                break
            if np.abs(rows @ fitted[:, b] - target / error).max() > 1:  # on the samples left out of the fit, too
                break
        else:
            return mu[nodes][fitted.any(1)], fitted[fitted.any(1)]
        count += max(2, count // 6)
    return mu, shares


def _mixtures(mu: np.ndarray, shares: np.ndarray, depth: float) -> np.ndarray:
    """Line integrals [sample, material] from air to `depth`, some pure and some with a little of one negative."""
    random, materials = np.random.default_rng(0), mu.shape[1]
    parts = random.dirichlet(np.full(materials, 0.5), 2 * _SAMPLES) - 0.03 * random.random((2 * _SAMPLES, materials))
    parts[: 8 * materials] = np.tile(np.eye(materials), (8, 1))
    lines = parts / (shares.sum(1) @ mu)
    lines = np.where((lines @ mu.T).min(1, keepdims=True) > 0, lines, lines.clip(0))
    wanted = depth * random.random(len(lines)) ** 2
    wanted[: 2 * materials] = np.repeat([0, depth], materials)
    size = np.zeros(len(lines))
    for _ in range(8):  # Newton's method on a concave function, from below
        passed = np.exp(-size[:, None] * (lines @ mu.T))
        signals = passed @ shares
        brightest = shares.T[signals.argmax(1)] * passed
        size += (wanted + np.log(signals.max(1))) * signals.max(1) / (brightest * (lines @ mu.T)).sum(1)
        size = size.clip(0)  # glare takes from the shares, so even air may be darker than wanted
    return size[:, None] * lines
