"""Speed, memory and accuracy. `python -m benchmarks` runs them; each prints its own figures."""
