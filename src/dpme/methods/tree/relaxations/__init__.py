"""What lies below the recourse in a node. docs/methods.md says why each bound holds."""
