"""The command line: argument parsing and messages. It loads JAX only once there is work."""
