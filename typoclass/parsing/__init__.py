"""What raw values mean: numbers, categories, times or gaps. Files and arrays share these rules."""
