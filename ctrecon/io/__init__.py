"""Reading and writing files: one table reader, one array reader, TOML, and atomic output."""
