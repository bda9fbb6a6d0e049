"""Fits in netCDF files. docs/saving.md specifies the format."""
