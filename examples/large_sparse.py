"""A lossy line of 10,000 states. A sparse A in a tuple takes the sparse path."""

import numpy as np
import scipy.sparse as sp

import control_passivity as ctp

n = 10_000
A = sp.diags([1.0, -0.2, -1.0], [-1, 0, 1], shape=(n, n), format="csc")
B, C = np.eye(n, 1), np.zeros((1, n))
C[0, [0, 1, 4]] = 1, 0.3, -0.8  # a sensor that picks up more than its own node

print(ctp.check_passivity((A, B, C, 0.01)))
print(ctp.nearest_passive((A, B, C, 0.01)))
