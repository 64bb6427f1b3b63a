"""What optax trains: penalties, filters, and the learned imputer with its simulated trials."""
