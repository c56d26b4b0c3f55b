"""The stages of a run: simulate, fit, value, net and measure."""
