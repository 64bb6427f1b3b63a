"""The test of a layout: whether it accounts for the file, by the values.

Each check raises a `TrialError` with the ways out. The limits are judgements, which trade a
needless question against a wrong table.
"""
