"""Joins models, trades and regression: the value of a trade on every scenario and date."""
