import numpy as np

from ctrecon.penalties import Log
from ctrecon.solvers import ADMM, FixedStep, Split, least_squares, penalised

a = np.random.default_rng(0).normal(size=(60, 100))
b = 3 * a[:, 7] - 2 * a[:, 42]
step = FixedStep(1 / np.linalg.norm(a, 2) ** 2)
solver = ADMM(np.zeros(100), [Split(a, least_squares(b), sigma=1)], step, f=penalised(Log(), 4))
solver.solve(2000, tolerance=1e-6)
print(solver.x[solver.x != 0])
