"""The layouts that a grid may have. Every guess is made here, and names count as evidence."""
