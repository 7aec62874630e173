"""`LegT`, `FouT` and `LagT`: their systems, their operator and their engine."""
