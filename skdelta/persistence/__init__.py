"""What is kept in files: saved estimators and pretrained weights."""
