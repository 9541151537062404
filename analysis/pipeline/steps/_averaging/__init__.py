"""Steps that average over cycles, channels and nights."""
