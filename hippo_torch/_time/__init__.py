"""From timestamps, masks, lengths and resets to the growth of each step."""
