"""Random trades, models and precisions against independent values."""
