"""The ways in which a program meets its traffic. The file `way` has the data plane `WayPlane`."""
