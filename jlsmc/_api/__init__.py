"""The public functions: each puts the engine's stages together, and returns what can be saved and shown."""
