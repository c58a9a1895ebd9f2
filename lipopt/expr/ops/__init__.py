"""The primitive operations that every atom is made of. They work on arrays and know no graph."""
