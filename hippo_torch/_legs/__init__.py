"""The LegS recurrence: a call, a single step, the operator, routing, tables and three backends."""
