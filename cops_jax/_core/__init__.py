"""The mathematics: pure functions over pytrees, which turn any fault into the whole line. Start at literal.py."""
