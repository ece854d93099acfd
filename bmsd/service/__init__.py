"""Configuration, and the wiring of inputs, engine and outputs."""
