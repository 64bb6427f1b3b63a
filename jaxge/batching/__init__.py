"""Many masks: a method bound to its options, run in chunks, on every device."""
