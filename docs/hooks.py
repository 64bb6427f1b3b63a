"""Puts every built-in method into the API reference."""

from jaxge.methods import catalogue


def on_page_markdown(markdown: str, **_: object) -> str:
    """Called by mkdocs for each page."""
    methods = map(catalogue.function, catalogue.METHODS)
    entries = "\n".join(f"::: {method.__module__}.{method.__name__}" for method in methods)
    return markdown.replace("<!-- the built-in methods -->", entries)
