"""What the user gives us: formulas, tables and files, turned into validated arrays."""
