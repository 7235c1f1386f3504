"""The studies of `hu2019.py`, one module each."""
