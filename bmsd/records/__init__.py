"""Cycler files in; tables and summaries out."""
