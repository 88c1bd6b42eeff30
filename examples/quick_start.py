"""Repair a slightly non-passive model, and see how near the optimum the result is."""

import control as ct

import control_passivity as ctp

sys = ct.tf2ss([1, 0.2, 2], [1, 0.6, 1], name="plant")
print(ctp.check_passivity(sys), end="\n\n")

result = ctp.nearest_passive(sys, delta=1e-2)  # sys.passivate(delta=1e-2) is result.system
print(result, end="\n\n")
print(ctp.check_passivity(result.system))
