"""Host code that turns a job into arrays: dates, resolved trades, batches and the choice of estimator."""
