"""What is shared across calls: the table cache, output buffers, threads, and private torch names."""
