"""The groups of a cloud, which memory, growth and the summary share."""
