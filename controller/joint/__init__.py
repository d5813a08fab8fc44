"""Published controllers that steer both the rungs and the airtime, one in each file."""
