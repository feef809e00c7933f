"""Finishes or proves the joint search's plan with HiGHS. Start at `finish`.

The `program` chooses among `columns`, which are whole replicas. They are priced by the constraints
themselves, so a new constraint needs no code here.
"""
