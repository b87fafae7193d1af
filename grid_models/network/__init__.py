"""What a feeder is: buses, branches, topology, units, devices and sensors."""
