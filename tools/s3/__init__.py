"""Real S3 servers on loopback, and a proxy that makes them slow or faulty, for tests and benchmarks."""
