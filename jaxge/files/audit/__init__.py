"""Whether what was read is data: summaries, copies, mixed units, and values wrongly pooled."""
