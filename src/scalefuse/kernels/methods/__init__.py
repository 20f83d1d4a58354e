"""The loops of the methods beside fusion. Each file stands alone: start at any."""
