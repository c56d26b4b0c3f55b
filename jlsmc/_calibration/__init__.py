"""From quotes to curves and models' parameters, by pure functions that are differentiated implicitly."""
