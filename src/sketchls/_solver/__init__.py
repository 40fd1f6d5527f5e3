"""From a tall matrix to an x: its factor, the routes to one, the iterations, the methods, and heavy rows."""
