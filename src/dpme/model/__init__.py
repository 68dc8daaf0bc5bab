"""The canonical form, its structure, and risk measures."""
