"""What every part shares: settings, variables, a block of rows and its moments."""
