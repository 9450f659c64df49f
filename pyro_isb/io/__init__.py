"""Reading users' tables and AnnData, and saving bridges."""
