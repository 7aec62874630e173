"""From a call as the user made it to the operators: checks, the clock, single steps, tables, reconstruction."""
