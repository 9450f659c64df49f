"""Arrays, random streams, memory, files, processes and gradient descent."""
