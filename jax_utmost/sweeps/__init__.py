"""More scenarios than fit in memory or on one machine."""
