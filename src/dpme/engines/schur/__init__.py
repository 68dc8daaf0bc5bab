"""One interior-point run over all scenarios, with a Schur complement on x."""
