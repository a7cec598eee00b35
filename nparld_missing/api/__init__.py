"""The public functions: their signatures and documentation."""
