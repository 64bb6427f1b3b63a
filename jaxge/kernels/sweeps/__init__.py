"""Each method's tuned sweep. None is differentiated, and a test holds each to its step."""
