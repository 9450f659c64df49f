"""Reading tables and AnnData."""
