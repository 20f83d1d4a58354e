"""The command line: arguments only. Heavy imports stay inside the commands."""
