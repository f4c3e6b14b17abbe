"""Files as tables: delimited text, xlsx, Parquet, Feather, Stata, SPSS and SAS."""
