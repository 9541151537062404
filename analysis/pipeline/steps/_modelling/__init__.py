"""Steps that fit a signal, or inject one."""
