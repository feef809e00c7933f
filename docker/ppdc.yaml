# The controller image's configuration. With no chains it has the default one, of three waypoints.
state: /var/lib/ppdc/state.db
