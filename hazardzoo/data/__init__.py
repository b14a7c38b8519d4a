"""What users bring, checked."""
