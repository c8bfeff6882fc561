"""Tables that other libraries read: DataFrames, Parquet, workbooks, and NumPy and MATLAB arrays."""
