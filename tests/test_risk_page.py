"""The manual's page on risk and limits runs, and shows what it says."""

import numpy as np
import pytest
from manual import blocks

import dpme


def test_the_limit_is_kept_and_its_frontier_falls(capsys):
    pytest.importorskip("matplotlib").use("agg")
    pytest.importorskip("matplotlib.pyplot").close("all")  # Other tests may have left a figure.
    names, (model, limited, *rest) = {}, blocks("docs/risk.md")
    exec(model + limited, names)
    at = dpme.evaluate(names["problem"], names["result"].x)
    assert at.value(names["short"]).mean(axis=0) == pytest.approx(1.5, rel=1e-5)
    assert at.value(names["rush"]).max() > 1
    names["demands"] = names["demands"][:60]  # What is left needs no more to be tried.
    names["problem"] = names["problem"].sample(60)
    names["result"] = dpme.solve(names["problem"])
    exec("\n".join(rest), names)
    assert capsys.readouterr().out.endswith("True\n")
    for line in names["plt"].gca().lines:
        assert (np.diff(line.get_ydata()) < 1e-4).all()
        assert np.ptp(line.get_ydata()) > 1
    names["plt"].close()
