"""What `impute` can be told besides the table: limits of holes, and relationships."""
