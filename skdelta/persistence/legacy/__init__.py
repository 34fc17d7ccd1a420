"""All that only older files need. Nothing outside ``persistence`` knows of it."""
