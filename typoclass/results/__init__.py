"""A finished fit: what it holds, how it is stored, and how it reads."""
