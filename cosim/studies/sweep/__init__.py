"""Many runs of one scenario, on Dask."""
