"""One file per method: a start and a step, handed to the shared loop."""
