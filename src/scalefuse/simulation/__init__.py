"""Joint draws from a fitted model, and a simulated region whose truth is known."""
