"""The parts of `tsai2018.py`, which compares solvers for penalised PET."""
