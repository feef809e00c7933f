"""How algorithms and policies, built in or a user's, are loaded, called and checked.

Start at `problem`, which is all that users' code sees. Only `loading` reads files.
"""
