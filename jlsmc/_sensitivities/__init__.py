"""The derivatives that a job's report asks for."""
