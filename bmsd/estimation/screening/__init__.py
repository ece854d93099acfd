"""The parts of the sensor screen. They judge by loose physical bounds, never by the filter's model."""
