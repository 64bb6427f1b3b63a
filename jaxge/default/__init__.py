"""The default method. Each stage goes from a `Problem` to a `Prediction`; a `Plan` chooses them."""
