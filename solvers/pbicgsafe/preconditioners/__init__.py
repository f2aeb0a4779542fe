"""The preconditioners that the library applies itself."""
