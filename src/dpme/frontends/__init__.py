"""From a user's model or file to the canonical form, and back."""
