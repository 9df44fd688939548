"""Arrays in, arrays out. A model matrix is stored one column to a row: (columns, people)."""
