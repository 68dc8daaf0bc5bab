"""Memory, files, clocks and checks of settings, which know nothing of optimisation."""
