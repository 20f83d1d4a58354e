"""One effect for each place, and the one solver for them. Start with `posterior`."""
