"""Natural units, so that no result depends on the user's."""
