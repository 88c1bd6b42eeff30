"""A Monte Carlo sweep on all cores. One bad model does not lose the others."""

import control as ct
import numpy as np

import control_passivity as ctp

if __name__ == "__main__":
    rng = np.random.default_rng(0)
    dampings = [*rng.normal(0.6, 0.1, 11), -0.1]  # the last one is unstable
    models = [ct.tf2ss([1, 0.2, 2], [1, damping, 1]) for damping in dampings]

    # On a Dask cluster, add executor=client.get_executor().
    for damping, result in zip(dampings, ctp.passivate_many(models, delta=1e-2), strict=True):
        if isinstance(result, Exception):
            print(f"{damping:6.3f}: {type(result).__name__}")
        else:
            print(f"{damping:6.3f}: distance {result.distance:.4f}, bound {result.lower_bound:.4f}")
