"""What is solved. Private: the public names are those that `dpme` exports."""
