"""Nonlinear functions of x and the scenario's data: their values, slopes and enclosures."""
