"""Writing a first job, for `init` and `demo`. Start at `template.py`."""
