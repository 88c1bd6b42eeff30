"""Repair a model without filling in any zero of its matrices."""

import control as ct
import numpy as np

import control_passivity as ctp

A = np.diag([-0.1, -0.2, -0.1, -0.2]) + np.diag([1, 2, 1], 1) - np.diag([1, 2, 1], -1)
sys = ct.ss(A, [[1], [0], [0], [0]], [[1, 0.4, 0, 0.5]], 0.01, name="line")
before = np.block([[sys.A, sys.B], [sys.C, sys.D]])

result = ctp.nearest_passive(sys, delta=1e-2, perturb=before != 0)
safe = result.system
after = np.block([[safe.A, safe.B], [safe.C, safe.D]])
print(result)
print(after.round(4))
print("same zeros:", np.array_equal(after == 0, before == 0))
