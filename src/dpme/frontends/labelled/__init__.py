"""Data with labels, from pandas, polars, Arrow and xarray."""
