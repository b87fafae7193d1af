"""What all reading and writing of users' files shares."""
