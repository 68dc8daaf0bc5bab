"""Seeded tiny problems that are written to mislead a solver, and checks of what dpme claims."""
