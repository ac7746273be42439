"""The penalty and its iteration in plain torch operations, for autograd and any exporter."""
