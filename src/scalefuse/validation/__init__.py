"""Hold-out splits, baselines and scores."""
