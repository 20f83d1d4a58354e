"""What numbers mean, whichever file they came from: their quantity, their units and their codes."""
