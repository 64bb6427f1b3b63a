"""What is checked in the values once the layout is known: copies, wild values and units."""
