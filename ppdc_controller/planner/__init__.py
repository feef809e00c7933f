"""Problem in, plan out. No I/O, but for loading users' code.

Callers need only `problem`, `solve` and `plan`. Start at `solve`: `reduce` turns the problem into
`arrays` once, one of the `algorithms` picks switches, and `pricing` adds up their cost.
One of the `policies` then decides whether to move. `plugins` loads and calls both kinds.
"""
