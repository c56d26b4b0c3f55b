"""Compiles stages, keeps their code, maps them over trades and differentiates them. No finance."""
