"""The cell profile, its tables, the built-in chemistries and fitting."""
