"""What the learners say when training went wrong."""

import warnings


class LearningWarning(RuntimeWarning):
    """Steps of training were skipped, or nothing was learned."""


def warn_of_skipped(skipped: int, steps: int) -> None:
    """Say how many steps had no usable gradient, if any."""
    if skipped:
        warnings.warn(
            f"{skipped} of {steps} steps were skipped, because the loss or its gradient was not "
            "finite. Look for a root, log or division at 0, or for the NaN of a hole times a "
            "parameter, or lower the learning rate",
            LearningWarning,
            stacklevel=3,
        )


def warn_of_no_gain(reason: str) -> None:
    """Say that the parameters came back as they went in."""
    warnings.warn(f"nothing was learned: {reason}", LearningWarning, stacklevel=3)
