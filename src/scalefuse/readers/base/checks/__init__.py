"""What cannot be right in a source, whatever the model. Start at `findings.py`.

`inspect` runs these on what it reads, and a fit on what was stored.
"""
