"""Well-separated clusters of a point cloud, used for path memory, growth and diagnostics."""
