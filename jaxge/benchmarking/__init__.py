"""One fixed protocol under which any methods are scored."""
