"""From a source of many columns to a source of few, and back."""
