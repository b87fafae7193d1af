"""These modules read the time series that each DER and each load follows."""
