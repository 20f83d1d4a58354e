"""The Vecchia factor of a partition, and its sums. Start with `factor`."""
