"""A fit as one HTML page, whose tables and figures the command also writes as files."""
