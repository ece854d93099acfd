"""The virtual pack. It shares no equation or parameter with the estimator."""
