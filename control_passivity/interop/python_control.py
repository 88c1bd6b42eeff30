"""python-control's StateSpace and TransferFunction."""

from __future__ import annotations

from typing import Any

import control as ct
import numpy as np
import scipy.linalg as la

from ..core.model import Array, Model
from ..core.scaling import power_of_two
from ..errors import PassivityError
from .matrices import from_matrices
from .source import Source


def _realize(sys: Any) -> tuple[Array, Array, Array, Array]:
    """A realization of a transfer function that does not depend on whether slycot is installed.

    Each column gets one balanced companion block per distinct denominator. No rank decision is
    made, so no pole or zero is lost, at whatever scale.
    """
    p, m = sys.noutputs, sys.ninputs
    blocks: dict[tuple[int, bytes], tuple[Array, Array]] = {}
    D = np.zeros((p, m))
    for i, j in np.ndindex(p, m):
        num, den = (np.trim_zeros(np.atleast_1d(each[i][j]), "f") for each in (sys.num, sys.den))
        if (
            np.iscomplex(num).any()
            or np.iscomplex(den).any()
            or not np.isfinite([*num, *den]).all()
        ):
            raise PassivityError("the transfer function has complex, NaN or inf coefficients")
        if len(num) > len(den):
            raise PassivityError(
                "the transfer function is improper (more zeros than poles); subtract its "
                "polynomial part, or add a fast pole"
            )
        num, den = np.pad(num.real / den[0].real, (len(den) - len(num), 0)), den.real / den[0].real
        D[i, j], remainder = num[0], num[1:] - num[0] * den[1:]
        if remainder.any():
            blocks.setdefault((j, den.tobytes()), (den, np.zeros((p, len(den) - 1))))[1][i] = (
                remainder
            )
    As, Bs, Cs = [np.zeros((0, 0))], [np.zeros((0, m))], [np.zeros((p, 0))]
    for (j, _), (den, C) in blocks.items():
        # Balanced, or python-control could not turn the result back into a transfer function.
        A, (scales, _) = la.matrix_balance(la.companion(den), permute=False, separate=True)
        scales *= power_of_two(1 / np.sqrt(scales[0] * np.abs(C * scales).max()))
        As.append(A)
        Bs.append(np.outer(np.eye(len(A))[0] / scales, np.eye(m)[j]))
        Cs.append(C * scales)
    return la.block_diag(*As), np.vstack(Bs), np.hstack(Cs), D


def read_system(sys: Any) -> Source:
    """Both types come back as a plain StateSpace with the same labels and time base."""
    is_state_space = isinstance(sys, ct.StateSpace)
    A, B, C, D = (sys.A, sys.B, sys.C, sys.D) if is_state_space else _realize(sys)
    model = from_matrices(A, B, C, D, dt=sys.dt)

    def rebuild(new: Model, name: str) -> Any:
        # A copy with edited matrices would still simulate with the old ones.
        return ct.StateSpace(
            new.A.copy(), new.B.copy(), new.C.copy(), new.D.copy(), sys.dt, name=name,
            inputs=list(sys.input_labels), outputs=list(sys.output_labels),
            states=list(sys.state_labels) if is_state_space else new.n,
            remove_useless_states=False,
        )  # fmt: skip

    return Source(model, rebuild, sys.name)
