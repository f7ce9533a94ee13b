"""Result folders: Parquet schemas, writing that can resume, and reading through SQL."""
