"""What a method is: checks, the masked table, stopping, the one loop and its derivative."""
