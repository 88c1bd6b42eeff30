"""The passivity radius as a robustness margin: no error smaller than it can spoil a model."""

import control as ct
import numpy as np

import control_passivity as ctp

sys = ct.tf2ss([1, 0.2, 2], [1, 0.6, 1], name="plant")
rng = np.random.default_rng(0)

for min_radius in (None, 0.02):
    safe = sys.passivate(weight="frobenius", min_radius=min_radius)
    radius = safe.passivity_radius(perturb="C", weight="frobenius")
    # As when the entries of C are rounded, or drift with temperature.
    errors = rng.standard_normal((40, *safe.C.shape))
    errors *= 0.019 / np.linalg.norm(errors, axis=(1, 2), keepdims=True)
    spoilt = sum(not ctp.check_passivity((safe.A, safe.B, safe.C + e, safe.D)) for e in errors)
    print(f"min_radius={min_radius}: radius {radius:.4f}, spoilt by {spoilt} of 40 errors of 0.019")

print(ctp.nearest_nonpassive(safe))
