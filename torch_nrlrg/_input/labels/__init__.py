"""The labels of pandas, polars and xarray objects, by which input is put in order."""
