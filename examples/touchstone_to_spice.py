"""From a Touchstone file, through a vector fit, to a passive SPICE netlist and a plot.

    python examples/touchstone_to_spice.py [FILE.sNp]

It writes passive.sp and passive.png. Without a file it takes a sample of scikit-rf (extra `rf`).
"""

import sys
from pathlib import Path

import skrf

import control_passivity as ctp

sample = Path(skrf.data.__file__).parent / "ring slot.s2p"
network = skrf.Network(sys.argv[1] if len(sys.argv) > 1 else str(sample))
fit = skrf.vectorFitting.VectorFitting(network)
if len(sys.argv) > 1:
    fit.auto_fit()
else:
    fit.vector_fit(n_poles_real=3, n_poles_cmplx=0)
print(ctp.check_passivity(fit))

result = ctp.nearest_passive(fit)
print(result)
print(f"rms error: {fit.get_rms_error():.3g} before, {result.system.get_rms_error():.3g} after")
result.system.write_spice_subcircuit_s("passive.sp")
result.plot(Hz=True).figure.savefig("passive.png")
