"""The process that holds a cache's connections, with nginx behind it as the store.

As a proxy nginx refuses or alters ordinary traffic, and it can neither tell an object's age nor
invalidate one. So `session` relays each connection's bytes, `rules` decides what may be stored and
reused, and `store` asks nginx. Only the standard library is imported, to start fast and stay small.
"""
