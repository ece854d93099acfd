"""Built-in chemistries, written by tools/build_profiles.py."""
