"""Trials in and out of CSV files, workbooks and DataFrames."""
