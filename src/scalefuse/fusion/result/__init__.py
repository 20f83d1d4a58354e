"""A fitted model: in Python, as `model.json` and in words. Start at `fitted.py`."""
