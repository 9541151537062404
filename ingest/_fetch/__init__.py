"""Downloads that the user asked for: resumed, checked, and never half there."""
