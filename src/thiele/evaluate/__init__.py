"""The value of a formula at many times and for many policies at once, and the tracing of a fault to its line."""
