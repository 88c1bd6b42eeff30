"""The benchmark commands work. Their timings are not judged here."""

import numpy as np
import oracle
import pytest
import run
import stress
from support import fitted


def test_the_table_for_a_folder_of_models(tmp_path, capsys, monkeypatch):
    model, f = fitted("bounded_real", ports=2), np.linspace(0.01, 2, 60)
    data = oracle.response(model, 2 * np.pi * f)
    np.savez(tmp_path / "filter.npz", **dict(zip("ABCD", model, strict=True)), f=f, data=data)
    monkeypatch.setattr("sys.argv", ["run.py", str(tmp_path), "--only", "models"])
    run.main()
    *_, row, summary = capsys.readouterr().out.splitlines()
    assert row.split()[:3] == ["filter", "16", "yes"] and summary.startswith("scikit-rf / ours")


@pytest.mark.parametrize("seed", [*range(20), 1580])
def test_some_models_of_the_stress_run(seed):
    assert stress.attempt(seed)[0] == "solved"
