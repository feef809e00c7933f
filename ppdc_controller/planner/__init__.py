"""Problem in, plan out. No I/O.

Callers need only `problem`, `solve` and `plan`. Start at `solve`: `reduce` turns the problem into
`arrays` once, an algorithm from `paper`, `exact` or `joint` picks switches, and `pricing` adds up
their cost. `limits` fits the result to bandwidth and throughput. `online` then decides
whether to move.
"""
