"""The direct factor of a reduced system. Each rank eliminates its own DOFs, and all solve the interface together."""
