"""The default method as it was, for the stored studies that it began."""

import jax

# While a study of an earlier format resumes, that format. It is a context and no argument,
# because `impute` may be called from deep inside a user's function.
edition = jax.make_user_context(default_value=None)
