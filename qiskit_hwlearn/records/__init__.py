"""The measured settings and bits, and their files."""
